import js from '@eslint/js';
import nx from '@nx/eslint-plugin';
import { defineConfig, includeIgnoreFile } from 'eslint/config';
import globals from 'globals';
import { fileURLToPath } from 'node:url';
import ts from 'typescript-eslint';

/** Which layers each layer's source may import. Only `select` knows which backends exist. */
const mayImport = {
  core: [],
  io: ['core'],
  reports: ['core', 'io'],
  reference: ['core'],
  backend: ['core', 'io', 'backend'],
  method: ['core'],
  nn: ['core', 'io', 'method', 'nn'],
  models: ['core', 'io', 'method', 'nn'],
  tasks: ['core', 'io', 'method', 'nn', 'models'],
  conformance: ['core', 'reference'],
  select: ['core', 'io', 'reference', 'backend', 'method'],
  benchmarks: [
    'core',
    'io',
    'reference',
    'conformance',
    'method',
    'nn',
    'models',
    'tasks',
    'select',
    'reports',
  ],
};

const depConstraints = Object.entries(mayImport).map(([layer, allowed]) => ({
  sourceTag: `layer:${layer}`,
  onlyDependOnLibsWithTags: allowed.map((name) => `layer:${name}`),
}));

export default defineConfig(
  includeIgnoreFile(fileURLToPath(new URL('.gitignore', import.meta.url))),
  { ignores: ['backends/wasm/assets/'] },
  js.configs.recommended,
  ts.configs.strict,
  { languageOptions: { globals: { ...globals.node, ...globals.browser } } },
  {
    files: ['{packages,backends}/*/src/**/*.ts', '{benchmarks,reports}/src/**/*.ts'],
    languageOptions: {
      parserOptions: { project: 'tsconfig.json', tsconfigRootDir: process.cwd() },
    },
    plugins: { '@nx': nx as object },
    rules: {
      '@typescript-eslint/no-floating-promises': 'error',
      // `checkArguments` takes `arguments`: a rest parameter would show in the public types.
      'prefer-rest-params': 'off',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
      '@nx/enforce-module-boundaries': [
        'error',
        {
          checkDynamicDependenciesExceptions: ['@lowbit/.*'],
          depConstraints: [
            ...depConstraints,
            { sourceTag: 'layer:app', onlyDependOnLibsWithTags: ['*'] },
          ],
        },
      ],
    },
  },
);
