// The built-in workloads and backends, with those of the user's config file.
import { type Backend, badInput, messageOf } from '@lowbit/core';
import { backends as builtinBackends } from '@lowbit/select';
import { existsSync, readFileSync } from 'node:fs';
import { join, posix, resolve } from 'node:path';
import type { Config } from './index.ts';
import { packageRoot } from './locations.ts';
import { settings } from './settings.ts';
import { guarded } from './user/guarded-workload.ts';
import { functionWorkload } from './user/plain-functions.ts';
import type { Workload } from './workload.ts';
import { builtinWorkloads } from './workloads/index.ts';

export interface Catalog {
  /** The absolute path of the config file, if there is one. */
  path?: string;
  workloads: readonly Workload[];
  backends: Readonly<Record<string, Backend>>;
  /** Each is among the workloads too. */
  functions?: Config['functions'];
}

export const builtinCatalog: Catalog = { workloads: builtinWorkloads, backends: builtinBackends };

export const configNames = ['ts', 'mts', 'js', 'mjs'].map(
  (extension) => `lowbit.config.${extension}`,
);

/** Makes `lowbit` mean this very build, whose tensors are the only ones that its devices take. */
function ownExports(): Record<string, string> {
  const manifest = readFileSync(join(packageRoot, 'package.json'), 'utf8');
  const { exports } = JSON.parse(manifest) as {
    exports: Record<string, string | { default: string }>;
  };
  return Object.fromEntries(
    Object.entries(exports).map(([subpath, target]) => [
      posix.join('lowbit', subpath),
      join(packageRoot, typeof target === 'string' ? target : target.default),
    ]),
  );
}

async function importConfig(path: string): Promise<Catalog> {
  const [{ createJiti }, { checkConfig }] = await Promise.all([
    import('jiti'),
    import('./user/config-check.ts'),
  ]);
  const exported = await createJiti(import.meta.url, { alias: ownExports() }).import(path, {
    default: true,
  });
  checkConfig(exported, builtinCatalog);
  const { workloads = [], backends = [], functions = {} } = exported as Config;
  return {
    path,
    workloads: [
      ...builtinWorkloads,
      ...workloads.map(guarded),
      ...Object.keys(functions).map(functionWorkload),
    ],
    functions,
    backends: {
      ...builtinBackends,
      ...Object.fromEntries(backends.map((backend) => [backend.name, backend])),
    },
  };
}

/** `path` defaults to LOWBIT_CONFIG, and then to a `lowbit.config.ts` in the working directory. */
export async function loadConfig(
  path = settings.config() ?? configNames.find(existsSync),
): Promise<Catalog> {
  if (path === undefined) return builtinCatalog;
  if (!existsSync(path)) throw badInput(`cannot read the config file ${path}: no such file`);
  try {
    return await importConfig(resolve(path));
  } catch (error) {
    throw badInput(`${path}: ${messageOf(error)}`);
  }
}
