// Where the time and memory of a `model/` workload go, on a CPU backend, whose kernels are synchronous.
// Usage: npx tsx benchmarks/scripts/profile-model.ts WORKLOAD [backend=native] [threads=2] [runs=4] [KEY=VALUE...]
import { Device, type DriverKernel, type KernelSpec } from '@lowbit/core';
import { backends } from '@lowbit/select';
import { resolveParams } from '../src/params.ts';
import { findWorkload } from '../src/plan.ts';
import { generateInputs, sum } from '../src/tensors.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

const [name = 'model/train-step', ...pairs] = process.argv.slice(2);
const given: Record<string, string> = Object.fromEntries(pairs.map((pair) => pair.split('=')));
const { backend = 'native', threads = '2', runs = '4', shapes, ...keys } = given;
const workload = findWorkload(builtinWorkloads, name);
const params = resolveParams(workload.params, keys);

/** With `shapes=true`, each spec has its own line. */
function labelOf(spec: KernelSpec): string {
  if (shapes) return JSON.stringify(spec).replace(/"/g, '');
  return spec.op === 'gemm' ? `gemm ${spec.a.dtype}` : spec.op;
}

let kernels = new Map<string, { ms: number; calls: number }>();

/** Times the driver's own kernels, since a replayed step does not pass through `Device.run`. */
function timed(prepare: (spec: KernelSpec) => DriverKernel) {
  return (spec: KernelSpec): DriverKernel => {
    const [kernel, label] = [prepare(spec), labelOf(spec)];
    return {
      launch(operands, scalars) {
        const start = performance.now();
        kernel.launch(operands, scalars);
        const ms = performance.now() - start;
        const total = kernels.get(label) ?? { ms: 0, calls: 0 };
        kernels.set(label, { ms: total.ms + ms, calls: total.calls + 1 });
      },
      dispose: () => kernel.dispose?.(),
    };
  };
}

const driver = await backends[backend].open({ threads: Number(threads) });
const table = driver.kernels as Record<string, Parameters<typeof timed>[0]>;
for (const op in table) table[op] = timed(table[op]);
const device = await Device.open({ name: backend, open: () => Promise.resolve(driver) });
const inputs = generateInputs(workload, params);
const prepared = await workload.prepare(device, { params, inputs, generated: true, seed: 0 });
const run = () => device.scope(() => void prepared.run());
run();

let best = { ms: Infinity, kernels };
for (let index = 0; index < Number(runs); index++) {
  kernels = new Map();
  const start = performance.now();
  run();
  const ms = performance.now() - start;
  if (ms < best.ms) best = { ms, kernels };
}

const between = best.ms - sum([...best.kernels.values()].map(({ ms }) => ms));
best.kernels.set('JavaScript between the kernels', { ms: between, calls: 0 });
for (const [label, { ms, calls }] of [...best.kernels].sort((a, b) => b[1].ms - a[1].ms)) {
  const figures = [ms.toFixed(1), 'ms', `${((100 * ms) / best.ms).toFixed(1)}%`, calls || ''];
  console.log(`${figures.map((each) => String(each).padStart(6)).join(' ')}  ${label}`);
}
const { tokens = 0, bytesMoved } = workload.cost(params);
const { liveBytes, pooledBytes, peakBytes, workspaceBytes } = device.memory();
const mebibytes = (bytes: number) => Math.round(bytes / 2 ** 20);
console.log(
  `${best.ms.toFixed(1)} ms, ${((1000 * tokens) / best.ms).toFixed(1)} tokens/s, ` +
    `${(bytesMoved / best.ms / 1e6).toFixed(1)} GB/s of weights and cache`,
);
console.log('MiB:', {
  betweenRuns: mebibytes(liveBytes),
  peakOfTensors: mebibytes(peakBytes),
  withPool: mebibytes(liveBytes + pooledBytes),
  workspace: mebibytes(workspaceBytes),
  peakResident: mebibytes(1024 * process.resourceUsage().maxRSS),
});
await device.close();
