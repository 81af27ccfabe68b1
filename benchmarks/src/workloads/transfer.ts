import { errorMetrics } from '@lowbit/core';
import { param } from '../params.ts';
import { f32Tensor, floatsOf, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Outputs, type Problem, type Verdict } from '../workload.ts';

/** For work that must not change a single value. */
export function checkEqual(label: string, actual: Float32Array, expected: Float32Array): Verdict {
  let same = 0;
  while (same < expected.length && actual[same] === expected[same]) same++;
  if (same === expected.length) return { error: errorMetrics([], []) };
  return {
    wrong: `element ${same} of ${label} is ${actual[same]}, not ${expected[same]}`,
    error: errorMetrics(actual, expected),
  };
}

const common = {
  params: { rows: param.size(2048), cols: param.size(2048) },
  suites: {
    full: [32, 256, 1024, 4096].map((size) => ({ rows: size, cols: size })),
    edge: [{ rows: 1024, cols: 1024 }],
    gpu: [{ rows: 8192, cols: 8192 }],
  },
  inputs: { x: ['...rows', 'cols'] },
  outputs: { y: ['...rows', 'cols'] },
  cost: ({ rows, cols }: Record<'rows' | 'cols', number>) => ({
    ops: 0,
    bytesMoved: 4 * rows * cols,
  }),
  check: ({ y }: Outputs, { inputs }: Problem) => checkEqual('y', y, floatsOf(inputs.x)),
  wallClock: true,
};

export const transferWorkloads = [
  defineWorkload({
    ...common,
    name: 'transfer/upload',
    summary: 'f32 values from ordinary memory to the device',
    prepare(device, { inputs }) {
      const x = f32Tensor(floatsOf(inputs.x), inputs.x.shape);
      return { run: () => ({ y: device.upload(x) }) };
    },
  }),
  defineWorkload({
    ...common,
    name: 'transfer/read-back',
    summary: 'f32 values from the device to ordinary memory',
    prepare(device, { inputs }) {
      const y = uploadF32(device, inputs.x);
      return { run: () => undefined, after: () => y.readBytes(), outputs: () => ({ y }) };
    },
  }),
];
