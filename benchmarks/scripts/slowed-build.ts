// A copy of the build in which one kernel really is slower. The product has no hook for this.
import { appendFileSync, cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../src/locations.ts';

export const slowedWorkload = 'gemm/f32';

/** After each launch of the f32 product, which returns when it is done, spins for a share of its time. */
const patch = (share: number) => `
{
  const open = wasm.open;
  wasm.open = async (options) => {
    const driver = await open(options);
    const gemm = driver.kernels.gemm;
    driver.kernels.gemm = (spec) => {
      const kernel = gemm(spec);
      if (spec.a.dtype !== 'f32') return kernel;
      const launch = (...args) => {
        const start = performance.now();
        kernel.launch(...args);
        const end = start + ${1 + share} * (performance.now() - start);
        while (performance.now() < end);
      };
      return { ...kernel, launch };
    };
    return driver;
  };
}
`;

export function copyWithSlowKernel(folder: string, percent: number): void {
  for (const name of ['dist', 'package.json'])
    cpSync(join(packageRoot, name), join(folder, name), { recursive: true });
  symlinkSync(join(packageRoot, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const lib = join(folder, 'dist', 'lib');
  const chunk = readdirSync(lib)
    .map((name) => join(lib, name))
    .find((path) => path.endsWith('.js') && /^var wasm = \{/m.test(readFileSync(path, 'utf8')));
  if (!chunk) throw new Error('cannot find the wasm backend in dist/lib');
  appendFileSync(chunk, patch(percent / 100));
}
