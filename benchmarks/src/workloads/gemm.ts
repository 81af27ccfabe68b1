import {
  compute,
  type Device,
  type HostTensor,
  lazy,
  matmul,
  prepack,
  quantize,
  type QuantizedTensor,
  reduce,
  storedBytes,
  type Tensor,
} from '@lowbit/core';
import { coded } from '@lowbit/fqt';
import { matrixFactor, productOf } from '../checks/factors.ts';
import { areLarge, launchesOf } from '../checks/oracle.ts';
import { checkProducts } from '../checks/product.ts';
import { param } from '../params.ts';
import { uploadF32 } from '../tensors.ts';
import { defineWorkload, type Outputs, type Problem } from '../workload.ts';

export type MatrixSizes = Record<'m' | 'n' | 'k', number>;

export const matrixParams = { m: param.size(1024), n: param.size(1024), k: param.size(1024) };
export const cubes = (...sizes: number[]) => sizes.map((size) => ({ m: size, n: size, k: size }));

/** The shapes that users bring: a transformer's layers, and sizes that fit no tile. */
export const layerShapes = [
  { m: 512, n: 3072, k: 768 },
  { m: 512, n: 768, k: 3072 },
  { m: 333, n: 1001, k: 517 },
];

/** Decoding and small batches. */
const fewRows = [1, 8, 16, 64].map((m) => ({ m, n: 4096, k: 4096 }));
const fullShapes = [...cubes(64, 128, 256, 512, 2048), ...layerShapes, ...fewRows];
/** Products that fill a large GPU. */
export const gpuShapes = cubes(4096, 8192);
const gpuFewRows = { m: 16, n: 8192, k: 8192 };
const edgeShapes = [...cubes(256, 512), { m: 1, n: 2048, k: 2048 }];

const common = {
  inputs: { a: ['m', 'k'], b: ['n', 'k'] },
  outputs: { c: ['m', 'n'] },
  takesInt8: true,
};

const costOf = ({ m, n, k }: MatrixSizes, operandBytes: number) => ({
  ops: 2 * m * n * k,
  bytesMoved: Math.ceil(operandBytes * (m + n) * k) + 4 * m * n,
});

/** i8 tensors are taken as they are, and float ones are quantized for each row. */
export function int8Operand(device: Device, tensor: HostTensor): Tensor | QuantizedTensor {
  if (tensor.dtype === 'i8') return device.upload(tensor);
  return device.scope(() =>
    quantize(device.upload(tensor), { kind: 'symmetric', bits: 8, per: 'row' }),
  );
}

function int4Operand(device: Device, tensor: HostTensor): QuantizedTensor {
  return device.scope(() =>
    quantize(uploadF32(device, tensor), { kind: 'symmetric', bits: 4, per: 'row' }),
  );
}

/** Signs, times the mean magnitude of each row. The codes -1 and 0 stand for -1 and +1. */
function binaryOperand(device: Device, tensor: HostTensor): QuantizedTensor {
  return device.scope(() => {
    const x = lazy(uploadF32(device, tensor));
    const size = lazy(reduce('sum', x.abs(), [1])).div(tensor.shape[1]);
    return coded(compute(x.greater(0).sub(1), 'i1'), compute(size.mul(2)), compute(size), 'row');
  });
}

/** With no `operandOf`, the product is exact. */
async function check(
  { c }: Outputs,
  { inputs, generated }: Problem<MatrixSizes>,
  slack: number,
  operandOf?: (device: Device, tensor: HostTensor) => Tensor | QuantizedTensor,
) {
  const exact = { a: matrixFactor(inputs.a), b: matrixFactor(inputs.b) };
  const output = { label: 'c', actual: c, expected: exact, exact };
  if (!operandOf) return checkProducts([output], slack, generated);
  const [launch] = await launchesOf('gemm', areLarge(inputs), (device) =>
    matmul(operandOf(device, inputs.a), operandOf(device, inputs.b)),
  );
  // Signs err so much that the usual share of the method's error would hide a wrong tile.
  const share = launch.spec.a.dtype === 'i1' ? 0.01 : undefined;
  return checkProducts([{ ...output, expected: productOf(launch), share }], slack, generated);
}

/** The timing starts from packed rows of codes. */
function narrowGemm(name: string, summary: string, bits: number, operandOf: typeof int4Operand) {
  return defineWorkload<MatrixSizes>({
    ...common,
    takesInt8: false,
    name,
    summary,
    baseline: 'gemm/f32',
    arithmetic: 'i8',
    params: matrixParams,
    suites: {
      quick: [],
      edge: [],
      full: [...cubes(256, 1024, 2048), ...layerShapes, fewRows[0]],
      gpu: gpuShapes,
    },
    cost: (sizes) => costOf(sizes, bits / 8),
    prepare(device, { inputs }) {
      const [a, b] = [operandOf(device, inputs.a), operandOf(device, inputs.b)];
      return { run: () => ({ c: matmul(a, b) }), stateBytes: () => storedBytes(a, b) };
    },
    check: (outputs, problem, slack) => check(outputs, problem, slack, operandOf),
  });
}

export const gemmWorkloads = [
  defineWorkload({
    ...common,
    name: 'gemm/f32',
    summary: 'c = a * transpose(b) in f32',
    arithmetic: 'f32',
    params: matrixParams,
    suites: { full: fullShapes, edge: edgeShapes, gpu: [...gpuShapes, gpuFewRows] },
    cost: (sizes) => costOf(sizes, 4),
    prepare(device, { inputs }) {
      const [a, b] = [uploadF32(device, inputs.a), uploadF32(device, inputs.b)];
      return { run: () => ({ c: matmul(a, b) }), stateBytes: () => storedBytes(a, b) };
    },
    check,
  }),
  defineWorkload<MatrixSizes & { prepacked: boolean }>({
    ...common,
    name: 'gemm/int8',
    summary: 'the same on i8 codes, with a scale for each row',
    baseline: 'gemm/f32',
    arithmetic: 'i8',
    params: { ...matrixParams, prepacked: param.flag(false) },
    suites: {
      full: [...fullShapes, ...fewRows.map((sizes) => ({ ...sizes, prepacked: true }))],
      edge: edgeShapes,
      gpu: [...gpuShapes, { ...gpuFewRows, prepacked: true }],
    },
    cost: (sizes) => costOf(sizes, 1),
    prepare(device, { inputs, params }) {
      const [a, b] = [int8Operand(device, inputs.a), int8Operand(device, inputs.b)];
      const right = params.prepacked ? prepack(b) : b;
      return { run: () => ({ c: matmul(a, right) }), stateBytes: () => storedBytes(a, b) };
    },
    check: (outputs, problem, slack) => check(outputs, problem, slack, int8Operand),
  }),
  narrowGemm('gemm/int4', 'the same on packed 4-bit codes', 4, int4Operand),
  narrowGemm('gemm/binary', 'the same on packed signs, by counting bits', 1, binaryOperand),
];
