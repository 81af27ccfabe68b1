// Finds files and exports that nothing uses. packages/api/test/workspaces.test.ts checks dependencies.
import type { KnipConfig } from 'knip';
import { relative } from 'node:path';
import { listProjects, root } from './scripts/projects.ts';

/** Files that are named only in strings, or found by listing a folder. */
const programs: Record<string, string[]> = {
  'backends/cpu-kernels': ['test/{remote,twins}.ts'],
  'backends/cuda': ['test/programs/*.ts'],
  'backends/native': ['test/exact-buffers.ts'],
  benchmarks: ['scripts/decoding/compare.ts', 'scripts/claims/papers/*.ts'],
  'packages/api': ['test/types/*.ts'],
  'packages/nn': ['test/soak.ts'],
};

const workspaces = listProjects().map(({ directory, bundle }) => {
  const name = relative(root, directory).replaceAll('\\', '/');
  const bundled = Object.values({ ...bundle.entries, ...bundle.scripts });
  const entry = [...bundled, 'scripts/*.ts', 'test/**/*.test.ts', ...(programs[name] ?? [])];
  // Only the exports of packages/api are for users. Any other must have a use in this repository.
  return [name, { entry, project: ['**/*.ts'], includeEntryExports: name !== 'packages/api' }];
});

export default {
  workspaces: {
    ...Object.fromEntries(workspaces),
    '.': { entry: ['scripts/*.{ts,mjs}'], project: ['scripts/**'] },
  },
  ignoreIssues: {
    'backends/cpu-kernels/test/{remote,twins}.ts': ['exports'],
    'benchmarks/scripts/claims/papers/*.ts': ['exports'],
  },
  preprocessor: './scripts/knip-public.ts',
  include: ['files', 'exports', 'types'],
  // A declaration file may need to name a type that no other source file does.
  ignoreExportsUsedInFile: { interface: true, type: true },
} satisfies KnipConfig;
