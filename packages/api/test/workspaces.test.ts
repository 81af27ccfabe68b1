// Workspaces share one node_modules, so nothing else would notice an import that is not declared.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';
import { listProjects, readManifest, root } from '../../../scripts/projects.ts';

function importsIn(directory, folders) {
  return folders
    .map((folder) => join(directory, folder))
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
    .filter((file) => file.endsWith('.ts'))
    .flatMap((file) => ts.preProcessFile(readFileSync(file, 'utf8')).importedFiles)
    .map(({ fileName }) => fileName)
    .filter((path) => !path.startsWith('.') && !isBuiltin(path));
}

const packageOf = (path) => /^(@[^/]+\/)?[^/]+/.exec(path)[0];
const sorted = (names) => [...new Set(names)].sort();

const directories = listProjects().map(({ directory }) => directory);
const everyImport = [root, ...directories].flatMap((directory) =>
  importsIn(directory, ['src', 'scripts', 'test']),
);

describe.each(directories.map((directory) => ({ directory, ...readManifest(directory) })))(
  '$name',
  ({ directory, name, dependencies, devDependencies, exports }) => {
    it('declares what its source imports, and no more', () => {
      const imported = importsIn(directory, ['src', 'scripts']).map(packageOf);
      expect(sorted(Object.keys({ ...dependencies, ...devDependencies }))).toEqual(
        sorted(imported),
      );
    });

    it('declares the entry points that are imported, and no more', () => {
      const imported = everyImport
        .filter((path) => packageOf(path) === name)
        .map((path) => path.replace(name, '.'));
      expect(sorted(Object.keys(exports ?? {}))).toEqual(sorted(imported));
    });
  },
);
