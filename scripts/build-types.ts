// Writes dist/types: one declaration file for each subpath export, without what is marked internal.
import { join } from 'node:path';
import { rollup } from 'rollup';
import { dts } from 'rollup-plugin-dts';
import { readManifest, root } from './projects.ts';

const api = join(root, 'packages/api');
const entries = Object.entries(readManifest(api).bundle?.entries ?? {});

const bundle = await rollup({
  input: Object.fromEntries(entries.map(([name, file]) => [name, join(api, file)])),
  external: (id) => /^[^./]/.test(id) && !id.startsWith('@lowbit/') && !id.startsWith(root),
  plugins: [
    dts({
      respectExternal: true,
      tsconfig: join(root, 'tsconfig.json'),
      compilerOptions: { stripInternal: true, preserveSymlinks: false },
    }),
  ],
});
await bundle.write({ dir: join(root, 'dist/types'), format: 'es' });
