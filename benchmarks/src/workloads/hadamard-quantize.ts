import {
  badInput,
  bitsOf,
  codeType,
  concat,
  dequantize,
  type Device,
  errorMetrics,
  hadamard,
  hadamardQuantize,
  quantize,
  type QuantizedTensor,
  type Rounding,
  roundUp,
  slice,
  storedBytes,
} from '@lowbit/core';
import {
  compareWithExcerpt,
  fillFromExcerpt,
  repeatingExcerpt,
  takeExcerpt,
  wholeOf,
} from '../checks/excerpt.ts';
import { onReference } from '../checks/on-reference.ts';
import { param } from '../params.ts';
import { f32Tensor, floatsOf, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Problem, type Workload } from '../workload.ts';

type Settings = Record<'rows' | 'cols' | 'bits' | 'block', number> & {
  rounding: Rounding;
  fused: boolean;
};
type Per = 'row' | 'column';

/** `encode` is the timed work, and `decode` gives the values after a round trip. */
function codec(device: Device, per: Per, { params, inputs, seed }: Problem<Settings>) {
  const { bits, block, rounding, fused } = params;
  const x = uploadF32(device, inputs.x);
  const axis = per === 'row' ? -1 : -2;
  const length = x.shape[x.shape.length + axis];
  const missing = roundUp(length, block) - length;
  const zeros = missing > 0 ? device.zeros(x.shape.with(axis, missing)) : undefined;
  const random = rounding === 'stochastic' ? { seed } : undefined;
  const inTwoPasses = () => {
    const rotated = hadamard(zeros ? concat([x, zeros], axis) : x, { axis, block });
    return quantize(rotated, { kind: 'symmetric', bits, per, rounding }, random);
  };
  return {
    encode: fused ? () => hadamardQuantize(x, { per, block, bits, random }) : inTwoPasses,
    decode: (encoded: QuantizedTensor) =>
      slice(hadamard(dequantize(encoded), { axis, block }), axis, 0, length),
  };
}

function rotationWorkload(per: Per): Workload {
  const excerptOf = ({ rows, cols, block }: Settings) =>
    repeatingExcerpt(rows, cols, per === 'row' ? 1 : block * cols);
  const large = { rows: 4096, cols: 4096 };
  return defineWorkload<Settings>({
    name: `quantize/hadamard-${per}`,
    summary: `Hadamard blocks along each ${per}, then symmetric codes with a scale for it`,
    params: {
      rows: param.size(1024),
      cols: param.size(1024),
      bits: param.integer(8, 2, 8),
      block: param.integer(64, 1, 4096),
      rounding: param.choice('nearest', 'stochastic'),
      fused: param.flag(true),
    },
    suites: { full: [{ fused: false }, large, { ...large, fused: false }] },
    inputs: { x: ['rows', 'cols'] },
    outputs: { y: ['rows', 'cols'] },
    validate({ block }) {
      if (!Number.isInteger(Math.log2(block)))
        throw badInput(`block must be a power of two, not ${block}`);
    },
    generate(settings) {
      const { rows, cols } = settings;
      const x = new Float32Array(rows * cols);
      fillFromExcerpt(x, excerptOf(settings), 0);
      return { x: f32Tensor(x, [rows, cols]) };
    },
    cost({ rows, cols, bits, block }) {
      const [count, length] = per === 'row' ? [rows, cols] : [cols, rows];
      const codeBits = roundUp(length, block) * bitsOf(codeType({ kind: 'symmetric', bits }));
      return { ops: 0, bytesMoved: Math.ceil(count * (4 * length + codeBits / 8 + 4)) };
    },
    prepare(device, problem) {
      const { encode, decode } = codec(device, per, problem);
      const encoded = device.scope(encode);
      return {
        run: () => void encode(),
        outputs: () => ({ y: decode(encoded) }),
        stateBytes: () => storedBytes(encoded),
      };
    },
    async check({ y }, problem) {
      const { params, generated, inputs } = problem;
      const excerpt = generated ? excerptOf(params) : wholeOf(inputs.x.shape);
      const exact = takeExcerpt(floatsOf(inputs.x), excerpt);
      const part = { ...problem, inputs: { x: f32Tensor(exact, excerpt.shape) } };
      const { expected } = await onReference((device) => {
        const { encode, decode } = codec(device, per, part);
        return { expected: decode(encode()) };
      });
      const stochastic = params.rounding === 'stochastic';
      return {
        wrong: compareWithExcerpt(excerpt, { label: 'y', actual: y, expected, exact, stochastic }),
        error: errorMetrics(takeExcerpt(y, excerpt), exact),
      };
    },
  });
}

export const hadamardQuantizeWorkloads = [rotationWorkload('row'), rotationWorkload('column')];
