import { checkArguments } from './arguments.ts';
import { describeTensor, elementCount, type FloatType, floatTypes, roundUp } from './dtype.ts';
import { badInput, checkChoice, checkInteger } from './errors.ts';
import { isRecord } from './is-record.ts';
import {
  checkFormat,
  type CodeFormat,
  codeType,
  groupCount,
  type GroupLayout,
  maxElements,
  type Rounding,
} from './ops/index.ts';
import { checkFields } from './options.ts';
import { randomKey, type RandomSource } from './random.ts';
import { checkTensor, Tensor } from './tensor.ts';
import type { FloatTensor, IntTensor } from './tensor-types.ts';

/**
 * Which elements share a scale. Rows and columns are those of the last two axes; earlier axes are
 * a batch of matrices. `block` takes runs of the flattened tensor, and `rows` runs of whole rows
 * within each matrix. The last run may be short.
 */
export type Granularity = 'tensor' | 'row' | 'column' | { block: number } | { rows: number };

/** How to quantize: the format of the codes, which elements share a scale, and the rounding. */
export type Scheme = CodeFormat & {
  readonly per: Granularity;
  /** Default `nearest`. */
  readonly rounding?: Rounding;
};

/** What `quantize` gives: packed integer codes, and the scales that turn them back into values. */
export interface QuantizedTensor {
  readonly scheme: Scheme;
  /** Packed, in the shape of the original tensor. */
  readonly codes: IntTensor;
  readonly scales: FloatTensor;
  /** Affine schemes only. */
  readonly offsets?: FloatTensor;
}

export function groupLayout(shape: readonly number[], per: Granularity): GroupLayout {
  const length = elementCount(shape);
  const cols = shape.at(-1) ?? 1;
  const rows = shape.at(-2) ?? 1;
  const batch = length / (rows * cols);
  if (typeof per !== 'object' || per === null) {
    checkChoice('per', per, ['tensor', 'row', 'column']);
    if (per === 'tensor') return { batch: 1, rows: 1, cols: length, group: length };
    return { batch, rows, cols, group: per === 'row' ? cols : 'column' };
  }
  checkFields('per', per as { block?: number; rows?: number }, ['block', 'rows']);
  if ('block' in per && per.block !== undefined) {
    if ('rows' in per && per.rows !== undefined)
      throw badInput('per takes block or rows, not both');
    checkInteger('block', per.block, 1, maxElements);
    return { batch: 1, rows: 1, cols: length, group: Math.min(per.block, length) };
  }
  const { rows: run } = per as { rows: number };
  checkInteger('rows', run, 1, maxElements);
  return { batch, rows: 1, cols: rows * cols, group: Math.min(run, rows) * cols };
}

const schemeFields = ['kind', 'bits', 'per', 'rounding', 'table'] as const;

function formatOf(scheme: Scheme): CodeFormat {
  const { kind, bits } = scheme;
  if (kind === 'table') return { kind, bits, table: scheme.table };
  if ('table' in scheme && scheme.table !== undefined) {
    throw badInput(`only a scheme of the kind table has a table, not one that is ${kind}`);
  }
  return { kind, bits };
}

/**
 * A new tensor of another float type, rounded to nearest even. One of the two types is f32. As in
 * IEEE 754, a value past the range of the new type becomes infinity.
 */
export function cast(x: Tensor, to: FloatType): FloatTensor {
  checkArguments('cast(x, to)', arguments, 2);
  checkTensor('x', x);
  checkChoice('the target type', to, floatTypes);
  return x.device.scope(() => {
    const y = x.device.empty(x.shape, to);
    x.device.run({ op: 'convert', length: x.length, from: x.dtype as FloatType, to }, { x, y });
    return y;
  });
}

/** `x` itself if it is f32, else a widened copy. Call it inside a scope. */
export function asF32(x: Tensor, name: string): Tensor {
  checkTensor(name, x);
  if (x.dtype === 'f32') return x;
  if (x.dtype === 'f16' || x.dtype === 'bf16') return cast(x, 'f32');
  throw badInput(`${name} must be f32, f16 or bf16, not ${describeTensor(x)}`);
}

/** Quantizes a float tensor. Stochastic rounding needs `random`, with a new step for each call. */
export function quantize(x: Tensor, scheme: Scheme, random?: RandomSource): QuantizedTensor {
  checkArguments('quantize(x, scheme, random)', arguments, 3);
  checkTensor('x', x);
  checkFields('a scheme', scheme as Scheme & { table?: string }, schemeFields);
  const { device } = x;
  const { rounding = 'nearest' } = scheme;
  const format = formatOf(scheme);
  const layout = groupLayout(x.shape, scheme.per);
  checkFormat(format);
  if (rounding === 'stochastic' && !random) {
    throw badInput('stochastic rounding needs a random source, such as { seed: 1, step }');
  }
  if (random && scheme.rounding === undefined) {
    throw badInput("a random source is for a scheme with rounding: 'stochastic'");
  }
  // The caller may change its scheme later, but the codes keep their meaning.
  const { per } = scheme;
  const kept = { ...scheme, per: typeof per === 'object' ? { ...per } : per };
  const { batch, rows, cols, group } = layout;
  return device.scope(() => {
    const groups = [groupCount(layout)];
    const codes = device.empty(x.shape, codeType(format));
    const scales = device.empty(groups);
    const offsets = format.kind === 'affine' ? device.empty(groups) : undefined;
    device.run(
      { op: 'quantize', batch, rows, cols, group, format, rounding },
      { x: asF32(x, 'x'), codes, scales, offsets },
      random === undefined || random === null ? undefined : { ...randomKey(random) },
    );
    return offsets ? { scheme: kept, codes, scales, offsets } : { scheme: kept, codes, scales };
  });
}

export interface RotationOptions {
  /** What is rotated and shares a scale: the summed axis of the product to come runs along it. */
  per: 'row' | 'column';
  /** A power of two. */
  block: number;
  bits: number;
  /** Rounding is stochastic if this is given. */
  random?: RandomSource;
}

/**
 * `hadamard` in blocks and then symmetric `quantize`, in one kernel. The rotated axis is padded with
 * zeros to whole blocks. Two matrices that are rotated along their summed axis keep their product.
 */
export function hadamardQuantize(x: Tensor, options: RotationOptions): QuantizedTensor {
  checkTensor('x', x);
  checkFields('a rotation', options, ['per', 'block', 'bits', 'random']);
  const { per, block, bits, random } = options;
  const { device, shape } = x;
  checkChoice('per', per, ['row', 'column']);
  checkInteger('block', block, 1, maxElements);
  const axis = shape.length - (per === 'row' ? 1 : 2);
  if (axis < 0) throw badInput(`${describeTensor(x)} has no ${per}s`);
  const rounding = random ? 'stochastic' : 'nearest';
  const scheme = { kind: 'symmetric', bits, per, rounding } as const;
  checkFormat(scheme);
  const layout = groupLayout(shape, per);
  const { batch, rows, cols } = layout;
  return device.scope(() => {
    const codes = device.empty(shape.with(axis, roundUp(shape[axis], block)), codeType(scheme));
    const scales = device.empty([groupCount(layout)]);
    const dtype = x.dtype === 'bf16' ? 'bf16' : 'f32';
    device.run(
      { op: 'hadamard-quantize', batch, rows, cols, dtype, per, block, bits, rounding },
      { x: dtype === 'bf16' ? x : asF32(x, 'x'), codes, scales },
      random && { ...randomKey(random) },
    );
    return { scheme, codes, scales };
  });
}

/** The values that the codes and scales stand for, as a new f32 tensor. */
export function dequantize(quantized: QuantizedTensor): FloatTensor {
  checkArguments('dequantize(quantized)', arguments, 1);
  if (!(quantized?.codes instanceof Tensor) || !isRecord(quantized.scheme)) {
    throw badInput('dequantize takes what quantize gives: { scheme, codes, scales }');
  }
  const { scheme, codes, scales, offsets } = quantized;
  const { device, shape } = codes;
  return device.scope(() => {
    const y = device.empty(shape);
    device.run(
      { op: 'dequantize', ...groupLayout(shape, scheme.per), format: formatOf(scheme) },
      { codes, scales, offsets, y },
    );
    return y;
  });
}
