// Writes dist/types: one declaration file for each subpath export, without what is marked internal.
import { join } from 'node:path';
import { rollup } from 'rollup';
import { dts } from 'rollup-plugin-dts';
import { listProjects, readManifest, root } from './projects.ts';

const api = join(root, 'packages/api');
const entries = Object.entries(readManifest(api).bundle?.entries ?? {});

// Through node_modules, a workspace would count as a library, and be compiled again on its own.
const paths = Object.fromEntries(
  listProjects().flatMap(({ directory }) => {
    const { name, exports = {} } = readManifest(directory);
    return Object.entries(exports).map(([path, file]) => [
      `${name}${path.slice(1)}`,
      [join(directory, file)],
    ]);
  }),
);

const bundle = await rollup({
  input: Object.fromEntries(entries.map(([name, file]) => [name, join(api, file)])),
  external: (id) => /^[^./]/.test(id) && !id.startsWith('@lowbit/') && !id.startsWith(root),
  plugins: [
    dts({
      respectExternal: true,
      tsconfig: join(root, 'tsconfig.json'),
      compilerOptions: { stripInternal: true, preserveSymlinks: false, paths },
    }),
  ],
});
await bundle.write({ dir: join(root, 'dist/types'), format: 'es' });
