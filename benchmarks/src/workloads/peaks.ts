// Microbenchmarks for a device's roofline peaks. They are measured like any workload.
import { cast, peakLaneMultiple } from '@lowbit/core';
import { fillFromExcerpt, repeatingExcerpt } from '../checks/excerpt.ts';
import { param } from '../params.ts';
import { f32Tensor, floatsOf, mapValues } from '../tensors.ts';
import { defineWorkload } from '../workload.ts';
import { checkEqual } from './transfer.ts';

function peak(arithmetic: 'f32' | 'i8') {
  const inputs = { a: ['lanes'], b: ['lanes'] };
  return defineWorkload({
    name: `roof/${arithmetic}`,
    summary: `${arithmetic} multiply-adds on registers alone`,
    params: { lanes: param.size(256 * peakLaneMultiple), depth: param.size(4096) },
    inputs,
    outputs: { sums: ['lanes'] },
    generate: ({ lanes }) =>
      mapValues(inputs, (_axes, _name, index) =>
        f32Tensor(
          new Float32Array(lanes).map((_, lane) => (Math.floor(lane / 3 ** index) % 3) - 1),
          [lanes],
        ),
      ),
    cost: ({ lanes, depth }) => ({ ops: 2 * lanes * depth, bytesMoved: 12 * lanes }),
    prepare(device, { params, inputs }) {
      const operands = {
        a: device.upload(inputs.a),
        b: device.upload(inputs.b),
        sums: device.empty([params.lanes]),
      };
      return {
        run() {
          device.run({ op: 'peak', arithmetic, ...params }, operands);
          return { sums: operands.sums };
        },
      };
    },
    check({ sums }, { params, inputs }) {
      const b = floatsOf(inputs.b);
      return checkEqual(
        'sums',
        sums,
        floatsOf(inputs.a).map((a, lane) => a * b[lane] * params.depth),
      );
    },
  });
}

/** Narrows f32 to bf16, which is next to no arithmetic, over far more memory than a cache holds. */
const bandwidth = defineWorkload({
  name: 'roof/bandwidth',
  summary: 'a stream through memory',
  params: { rows: param.size(8192), cols: param.size(4096) },
  inputs: { x: ['rows', 'cols'] },
  outputs: { y: ['rows', 'cols'] },
  generate({ rows, cols }) {
    const x = new Float32Array(rows * cols);
    fillFromExcerpt(x, repeatingExcerpt(rows, cols, 1), 0, (value) => Math.round(16 * value));
    return { x: f32Tensor(x, [rows, cols]) };
  },
  cost: ({ rows, cols }) => ({ ops: 0, bytesMoved: 6 * rows * cols }),
  prepare(device, { inputs }) {
    const x = device.upload(inputs.x);
    return {
      run: () => void cast(x, 'bf16'),
      outputs: () => ({ y: cast(cast(x, 'bf16'), 'f32') }),
    };
  },
  check: ({ y }, { inputs }) => checkEqual('y', y, floatsOf(inputs.x)),
});

export const peakWorkloads = { f32: peak('f32'), i8: peak('i8'), bandwidth };
