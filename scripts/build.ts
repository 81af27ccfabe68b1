// Bundles the workspaces into dist. A workspace's `assets` folder is copied to dist/assets, so
// `new URL('../assets/…', import.meta.url)` holds both directly under `src` and in dist/lib.
import { build, type BuildOptions, type Plugin } from 'esbuild';
import { chmodSync, cpSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { listProjects, readManifest, root } from './projects.ts';

const dist = join(root, 'dist');
const projects = listProjects();

const rawImports: Plugin = {
  name: 'raw-imports',
  setup(bundler) {
    bundler.onResolve({ filter: /\?raw$/ }, ({ path, resolveDir }) => ({
      path: relative(root, resolve(resolveDir, path.slice(0, -'?raw'.length))),
      namespace: 'raw',
    }));
    bundler.onLoad({ filter: /./, namespace: 'raw' }, ({ path }) => ({
      contents: readFileSync(join(root, path), 'utf8'),
      loader: 'text',
    }));
  },
};

function entryPoints(kind: 'entries' | 'scripts'): { in: string; out: string }[] {
  return projects.flatMap(({ directory, bundle }) =>
    Object.entries(bundle[kind] ?? {}).map(([out, file]) => ({ in: join(directory, file), out })),
  );
}

const common: BuildOptions = {
  absWorkingDir: root,
  bundle: true,
  format: 'esm',
  target: 'es2022',
  plugins: [rawImports],
  logLevel: 'warning',
};
const { dependencies, peerDependencies } = readManifest(root);

rmSync(dist, { recursive: true, force: true });
await Promise.all([
  build({
    ...common,
    entryPoints: entryPoints('entries'),
    outdir: join(dist, 'lib'),
    platform: 'node',
    splitting: true,
    external: Object.keys({ ...dependencies, ...peerDependencies }),
  }),
  build({
    ...common,
    entryPoints: entryPoints('scripts'),
    outdir: join(dist, 'assets'),
    platform: 'browser',
    minify: true,
  }),
]);

for (const { directory } of projects) {
  const assets = join(directory, 'assets');
  if (existsSync(assets)) cpSync(assets, join(dist, 'assets'), { recursive: true });
}
for (const { directory, bundle } of projects) {
  if (bundle.after) await import(pathToFileURL(join(directory, bundle.after)).href);
}
const executable = join(dist, 'lib', 'cli.js');
if (existsSync(executable)) chmodSync(executable, 0o755);
