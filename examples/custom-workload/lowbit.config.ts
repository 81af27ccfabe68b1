// Adds a workload and a backend to lowbit's harness. In this folder, run: lowbit bench projection
import { type Device, errorMetrics, linear, quantize } from 'lowbit';
import { type Backend, reference } from 'lowbit/backend';
import {
  compare,
  defineConfig,
  defineWorkload,
  onReference,
  param,
  type Problem,
  uploadF32,
} from 'lowbit/bench';

type Sizes = Record<'tokens' | 'width' | 'bits', number>;

/** Weights are quantized once, and activations on every call. With no `bits`, all stays f32. */
function projector(device: Device, { inputs }: Problem<Sizes>, bits?: number) {
  const x = uploadF32(device, inputs.x);
  const w = uploadF32(device, inputs.w);
  if (bits === undefined) return () => ({ y: linear(x, w) });
  const weights = quantize(w, { kind: 'symmetric', bits, per: 'row' });
  return () => ({ y: linear(quantize(x, { kind: 'symmetric', bits: 8, per: 'row' }), weights) });
}

const projection = defineWorkload<Sizes>({
  name: 'projection/quantized',
  summary: '8-bit activations times weights of fewer bits',
  arithmetic: 'i8',
  params: { tokens: param.size(32), width: param.size(256), bits: param.integer(4, 2, 8) },
  suites: { full: [{ bits: 8 }, { tokens: 1, width: 2048 }] },
  inputs: { x: ['tokens', 'width'], w: ['width', 'width'] },
  outputs: { y: ['tokens', 'width'] },
  cost: ({ tokens, width, bits }) => ({
    ops: 2 * tokens * width * width,
    bytesMoved: 8 * tokens * width + (bits / 8) * width * width,
  }),
  prepare: (device, problem) => ({ run: projector(device, problem, problem.params.bits) }),
  async check({ y }, problem) {
    const { y: expected } = await onReference((device) =>
      projector(device, problem, problem.params.bits)(),
    );
    const { y: exact } = await onReference((device) => projector(device, problem)());
    return {
      wrong: compare({ label: 'y', actual: y, expected, exact }),
      error: errorMetrics(y, exact),
    };
  },
});

/** Where a backend of your own can start: borrow a driver, then replace its kernels one by one. */
const borrowed: Backend = {
  name: 'borrowed',
  async open(options) {
    const driver = await reference.open(options);
    const { gemm, quantize } = driver.kernels;
    // `software` keeps it out of runs that do not name it.
    const info = { ...driver.info, backend: 'borrowed', kind: 'software' } as const;
    return { ...driver, info, kernels: { gemm, quantize } };
  },
};

export default defineConfig({ workloads: [projection], backends: [borrowed] });
