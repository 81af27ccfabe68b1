import {
  badInput,
  blockGemmRun,
  cast,
  compute,
  concat,
  dequantize,
  type Device,
  type HostTensor,
  lazy,
  linear,
  prepack,
  quantize,
  type QuantizedTensor,
  reduce,
  roundUp,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import { coded } from '@lowbit/fqt';
import { matrixFactor, productOf } from '../checks/factors.ts';
import { areLarge, launchesOf, onOracle } from '../checks/oracle.ts';
import { checkProducts } from '../checks/product.ts';
import { type Param, param } from '../params.ts';
import { mapValues, uploadF32 } from '../tensors.ts';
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

/** For the forms that a model's weights are stored in. */
const modelSuites = {
  quick: [],
  edge: [],
  full: [...cubes(1024), ...layerShapes, fewRows[0]],
  gpu: cubes(4096),
};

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
    linear(operandOf(device, inputs.a), operandOf(device, inputs.b)),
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
      return { run: () => ({ c: linear(a, b) }), stateBytes: () => storedBytes(a, b) };
    },
    check: (outputs, problem, slack) => check(outputs, problem, slack, operandOf),
  });
}

type Sides = Record<'a' | 'b', Tensor | QuantizedTensor>;

/** Checks a product against that of the values which its sides stand for. */
async function checkValues(
  { c }: Outputs,
  { inputs, generated }: Problem<MatrixSizes>,
  slack: number,
  sidesOf: (device: Device) => Sides,
) {
  const values = await onOracle(areLarge(inputs), (device) =>
    mapValues(sidesOf(device), (side) =>
      side instanceof Tensor ? cast(side, 'f32') : dequantize(side),
    ),
  );
  const exact = { a: matrixFactor(inputs.a), b: matrixFactor(inputs.b) };
  const rounded = (name: 'a' | 'b') => {
    const { rows } = exact[name];
    return { values: values[name], rows, depth: values[name].length / rows };
  };
  const expected = { a: rounded('a'), b: rounded('b') };
  return checkProducts([{ label: 'c', actual: c, expected, exact }], slack, generated);
}

function bf16Sides(device: Device, { inputs }: Problem<MatrixSizes>): Sides {
  const side = (tensor: HostTensor) => device.scope(() => cast(uploadF32(device, tensor), 'bf16'));
  return { a: side(inputs.a), b: side(inputs.b) };
}

const groupParam: Param<number> = {
  default: blockGemmRun,
  accepts: `a multiple of ${blockGemmRun}`,
  parse(key, given) {
    const group = param.size(blockGemmRun).parse(key, given);
    if (group % blockGemmRun === 0) return group;
    throw badInput(`${key} must be ${groupParam.accepts}, not ${group}`);
  },
};

type GroupedSizes = MatrixSizes & { weights: 'int4' | 'int8'; group: number; affine: boolean };

/** Rows are padded with zeros to whole groups. */
function groupedSides(device: Device, { inputs, params }: Problem<GroupedSizes>): Sides {
  const { k, weights, group, affine } = params;
  const side = (tensor: HostTensor, kind: 'symmetric' | 'affine', bits: number) =>
    device.scope(() => {
      const x = uploadF32(device, tensor);
      const missing = roundUp(k, group) - k;
      const whole = missing > 0 ? concat([x, device.zeros([x.shape[0], missing])], 1) : x;
      return quantize(whole, { kind, bits, per: { block: group } });
    });
  return {
    a: side(inputs.a, 'symmetric', 8),
    b: side(inputs.b, affine ? 'affine' : 'symmetric', weights === 'int4' ? 4 : 8),
  };
}

const productTrial = ({ a, b }: Sides) => ({
  run: () => ({ c: linear(a, b) }),
  stateBytes: () => storedBytes(a, b),
});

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
      return { run: () => ({ c: linear(a, b) }), stateBytes: () => storedBytes(a, b) };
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
      return { run: () => ({ c: linear(a, right) }), stateBytes: () => storedBytes(a, b) };
    },
    check: (outputs, problem, slack) => check(outputs, problem, slack, int8Operand),
  }),
  narrowGemm('gemm/int4', 'the same on packed 4-bit codes', 4, int4Operand),
  narrowGemm('gemm/binary', 'the same on packed signs, by counting bits', 1, binaryOperand),
  defineWorkload<MatrixSizes>({
    ...common,
    takesInt8: false,
    name: 'gemm/bf16',
    summary: 'the same on bf16 values, summed in f32',
    baseline: 'gemm/f32',
    arithmetic: 'bf16',
    params: matrixParams,
    suites: modelSuites,
    cost: (sizes) => costOf(sizes, 2),
    prepare: (device, problem) => productTrial(bf16Sides(device, problem)),
    check: (outputs, problem, slack) =>
      checkValues(outputs, problem, slack, (device) => bf16Sides(device, problem)),
  }),
  defineWorkload<GroupedSizes>({
    ...common,
    takesInt8: false,
    name: 'gemm/grouped',
    summary: 'i8 codes times 4-bit or 8-bit weights, with a scale for each group along k',
    baseline: 'gemm/f32',
    arithmetic: 'i8',
    params: {
      ...matrixParams,
      weights: param.choice('int4', 'int8'),
      group: groupParam,
      affine: param.flag(false),
    },
    suites: modelSuites,
    cost({ m, n, k, weights, group, affine }) {
      const weightBytes = (weights === 'int4' ? 0.5 : 1) + (affine ? 8 : 4) / group;
      const operandBytes = k * (m * (1 + 4 / group) + n * weightBytes);
      return { ops: 2 * m * n * k, bytesMoved: Math.ceil(operandBytes) + 4 * m * n };
    },
    prepare: (device, problem) => productTrial(groupedSides(device, problem)),
    check: (outputs, problem, slack) =>
      checkValues(outputs, problem, slack, (device) => groupedSides(device, problem)),
  }),
];
