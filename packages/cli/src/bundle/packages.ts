// The JavaScript of a bundle: lowbit as npm would install it, with what it depends on.
import { packageRoot } from '@lowbit/benchmarks/locations';
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { glibcOf, type Part, type Request, unavailable } from './part.ts';

interface Manifest {
  version: string;
  files?: string[];
  dependencies?: Record<string, string>;
}

const manifestOf = (folder: string) =>
  JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8')) as Manifest;

/** The folder that Node would load a package from, whichever package manager laid it out. */
function findPackage(name: string, from: string): string | undefined {
  const found = createRequire(join(from, 'package.json'))
    .resolve.paths(`${name}/`)
    ?.map((folder) => join(folder, name))
    .find((folder) => existsSync(join(folder, 'package.json')));
  return found && realpathSync(found);
}

/**
 * The folder of each of `root`'s production packages, by its path in a new tree. A package goes at
 * the top unless another version of it is in the way.
 */
export function layOutPackages(root: string): Map<string, string> {
  const placed = new Map<string, string>();
  // Breadth first, so that no package is hidden from one whose dependencies are already placed.
  const queue = [{ folder: root, scopes: ['node_modules'] }];
  for (const { folder, scopes } of queue) {
    for (const name of Object.keys(manifestOf(folder).dependencies ?? {})) {
      const source = findPackage(name, folder);
      if (!source) throw unavailable(`the package ${name} is missing; install lowbit again`);
      const visible = scopes.map((scope) => placed.get(join(scope, name))).find(Boolean);
      if (visible === source) continue;
      const above = visible ? scopes : ['node_modules'];
      const path = join(above[0], name);
      placed.set(path, source);
      queue.push({ folder: source, scopes: [join(path, 'node_modules'), ...above] });
    }
  }
  return placed;
}

function filesUnder(folder: string, path = ''): string[] {
  return readdirSync(join(folder, path), { withFileTypes: true }).flatMap((entry) => {
    if (entry.name === 'node_modules') return [];
    const inner = join(path, entry.name);
    return entry.isDirectory() ? filesUnder(folder, inner) : [inner];
  });
}

function copies(folder: string, to: string, paths: string[]): Record<string, string> {
  return Object.fromEntries(paths.map((path) => [join(to, path), join(folder, path)]));
}

export function packagesPart(): Part {
  const packages = [...layOutPackages(packageRoot)];
  const neverLoaded = /\.(map|d\.[cm]?ts)$/;
  const files = packages.map(([to, folder]) =>
    copies(
      folder,
      to,
      filesUnder(folder).filter((path) => !neverLoaded.test(path)),
    ),
  );
  const detail = `${packages.length} from npm`;
  return { name: 'packages', detail, files: Object.assign({}, ...files) };
}

/** Without the binaries for other machines that a release has: the other parts bring the right ones. */
export function lowbitPart(): Part {
  const { version, files = [] } = manifestOf(packageRoot);
  const paths = ['package.json', 'LICENSE', ...files]
    .filter((path) => existsSync(join(packageRoot, path)))
    .flatMap((path) => (path === 'dist' ? filesUnder(packageRoot, path) : path))
    .filter((path) => !/^dist\/(types|assets\/native|assets\/cuda\/packed)\//.test(path));
  return { name: 'lowbit', detail: version, files: copies(packageRoot, '', paths) };
}

export async function dawnPart({ cpu }: Request): Promise<Part> {
  const folder = findPackage('webgpu', packageRoot) ?? findPackage('webgpu', process.cwd());
  if (!folder) throw unavailable('--webgpu needs the optional package: run `npm install webgpu`');
  const { version } = manifestOf(folder);
  const addon = `dist/linux-${cpu}/dawn.node`;
  if (!existsSync(join(folder, addon))) {
    throw unavailable(`webgpu ${version} has no ${addon}: run \`npm install webgpu@0.6\``);
  }
  // Its dependencies, and its `build` folder, serve only to build it.
  const paths = filesUnder(folder).filter(
    (path) => path === addon || !/^(dist|build)\//.test(path),
  );
  return {
    name: 'webgpu',
    detail: `Dawn, from webgpu ${version}`,
    glibc: await glibcOf(join(folder, addon), cpu),
    files: copies(folder, 'node_modules/webgpu', paths),
  };
}
