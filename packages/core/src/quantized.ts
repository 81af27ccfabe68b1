import { describeTensor, elementCount, type FloatType } from './dtype.ts';
import { badInput, checkChoice, checkInteger } from './errors.ts';
import {
  checkFormat,
  type CodeFormat,
  codeType,
  groupCount,
  type GroupLayout,
  maxElements,
  type Rounding,
} from './ops/index.ts';
import { randomKey, type RandomSource } from './random.ts';
import type { Tensor } from './tensor.ts';

/**
 * Which elements share a scale. Rows and columns are those of the last two axes; earlier axes are
 * a batch of matrices. `block` takes runs of the flattened tensor, and `rows` runs of whole rows
 * within each matrix. The last run may be short.
 */
export type Granularity = 'tensor' | 'row' | 'column' | { block: number } | { rows: number };

export type Scheme = CodeFormat & {
  readonly per: Granularity;
  /** Default `nearest`. */
  readonly rounding?: Rounding;
};

export interface QuantizedTensor {
  readonly scheme: Scheme;
  /** Packed, in the shape of the original tensor. */
  readonly codes: Tensor;
  readonly scales: Tensor;
  /** Affine schemes only. */
  readonly offsets?: Tensor;
}

export function groupLayout(shape: readonly number[], per: Granularity): GroupLayout {
  const length = elementCount(shape);
  const cols = shape.at(-1) ?? 1;
  const rows = shape.at(-2) ?? 1;
  const batch = length / (rows * cols);
  if (typeof per !== 'object') {
    checkChoice('per', per, ['tensor', 'row', 'column']);
    if (per === 'tensor') return { batch: 1, rows: 1, cols: length, group: length };
    return { batch, rows, cols, group: per === 'row' ? cols : 'column' };
  }
  if ('block' in per) {
    checkInteger('block', per.block, 1, maxElements);
    return { batch: 1, rows: 1, cols: length, group: Math.min(per.block, length) };
  }
  checkInteger('rows', per.rows, 1, maxElements);
  return { batch, rows: 1, cols: rows * cols, group: Math.min(per.rows, rows) * cols };
}

function formatOf(scheme: Scheme): CodeFormat {
  const { kind, bits } = scheme;
  return kind === 'table' ? { kind, bits, table: scheme.table } : { kind, bits };
}

/** A new tensor of another float type, rounded to nearest even. One of the two types is f32. */
export function cast(x: Tensor, to: FloatType): Tensor {
  return x.device.scope(() => {
    const y = x.device.empty(x.shape, to);
    x.device.run({ op: 'convert', length: x.length, from: x.dtype as FloatType, to }, { x, y });
    return y;
  });
}

/** `x` itself if it is f32, else a widened copy. Call it inside a scope. */
export function asF32(x: Tensor, name: string): Tensor {
  if (x.dtype === 'f32') return x;
  if (x.dtype === 'f16' || x.dtype === 'bf16') return cast(x, 'f32');
  throw badInput(`${name} must be f32, f16 or bf16, not ${describeTensor(x)}`);
}

/** Quantizes a float tensor. Stochastic rounding needs `random`, with a new step for each call. */
export function quantize(x: Tensor, scheme: Scheme, random?: RandomSource): QuantizedTensor {
  const { device } = x;
  const { rounding = 'nearest' } = scheme;
  const format = formatOf(scheme);
  const layout = groupLayout(x.shape, scheme.per);
  checkFormat(format);
  if (rounding === 'stochastic' && !random) {
    throw badInput('stochastic rounding needs a random source, such as { seed: 1, step }');
  }
  const { batch, rows, cols, group } = layout;
  return device.scope(() => {
    const groups = [groupCount(layout)];
    const codes = device.empty(x.shape, codeType(format));
    const scales = device.empty(groups);
    const offsets = format.kind === 'affine' ? device.empty(groups) : undefined;
    device.run(
      { op: 'quantize', batch, rows, cols, group, format, rounding },
      { x: asF32(x, 'x'), codes, scales, offsets },
      random && { ...randomKey(random) },
    );
    return offsets ? { scheme, codes, scales, offsets } : { scheme, codes, scales };
  });
}

export function dequantize({ scheme, codes, scales, offsets }: QuantizedTensor): Tensor {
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
