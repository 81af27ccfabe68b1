import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

/** The `bundle` field of a workspace's package.json. Keys are output names, values source files. */
interface Bundle {
  /** ES modules written to dist/lib. They share chunks, so there is one copy of core. */
  entries?: Record<string, string>;
  /** Self-contained, minified browser scripts written to dist/assets. */
  scripts?: Record<string, string>;
  /** A script that runs after bundling, for outputs that are made from dist. */
  after?: string;
}

export interface Project {
  directory: string;
  bundle: Bundle;
}

interface Manifest {
  name: string;
  /** A workspace's entry points, and their source files. */
  exports?: Record<string, string>;
  workspaces?: string[];
  bundle?: Bundle;
  dependencies?: Record<string, string>;
  peerDependencies?: Record<string, string>;
}

export function readManifest(directory: string): Manifest {
  return JSON.parse(readFileSync(join(directory, 'package.json'), 'utf8')) as Manifest;
}

export function listProjects(): Project[] {
  return (readManifest(root).workspaces ?? [])
    .flatMap((pattern) => {
      if (!pattern.endsWith('/*')) return [join(root, pattern)];
      const parent = join(root, pattern.slice(0, -2));
      return readdirSync(parent).map((name) => join(parent, name));
    })
    .filter((directory) => existsSync(join(directory, 'package.json')))
    .map((directory) => ({ directory, bundle: readManifest(directory).bundle ?? {} }));
}
