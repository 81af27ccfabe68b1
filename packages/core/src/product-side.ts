// An argument of a product, and how each kernel describes it.
import { describeTensor, type DType } from './dtype.ts';
import { badInput } from './errors.ts';
import { isRecord } from './is-record.ts';
import type { GemmOperand, MixedOperand } from './ops/index.ts';
import { groupLayout, type QuantizedTensor, type Scheme } from './quantized.ts';
import { Tensor } from './tensor.ts';

export interface Side {
  /** What the caller knows it as. */
  readonly name: string;
  readonly data: Tensor;
  readonly dtype: DType;
  /** The batch, and then two axes that hold `rows` and `depth` in either order. */
  readonly shape: readonly number[];
  readonly rows: number;
  readonly depth: number;
  readonly layout: GemmOperand['layout'];
  /** As `gemm` takes them. Absent if they vary along the summed axis. */
  readonly scaling?: GemmOperand['scales'];
  readonly scheme?: Scheme;
  readonly scales?: Tensor;
  readonly offsets?: Tensor;
}

function scalingOf({ per }: Scheme, transposed: boolean): Side['scaling'] {
  if (per === 'tensor') return 'tensor';
  return per === (transposed ? 'column' : 'row') ? 'row' : undefined;
}

/** With `asRows`, all axes but the last count as rows. */
export function sideOf(
  name: string,
  matrix: Tensor | QuantizedTensor,
  transposed: boolean,
  asRows = false,
): Side {
  const quantized = matrix instanceof Tensor ? undefined : matrix;
  const data = matrix instanceof Tensor ? matrix : matrix?.codes;
  if (!(data instanceof Tensor) || (quantized && !isRecord(quantized.scheme))) {
    throw badInput(`${name} must be a tensor or a quantized tensor`);
  }
  if (data.shape.length < (asRows ? 1 : 2)) {
    const axes = asRows ? 'an axis' : 'two or more axes';
    throw badInput(`${name} needs ${axes}, but is ${describeTensor(data)}`);
  }
  if (quantized?.scheme.kind === 'table') {
    throw badInput(`${name} has table codes, which cannot be multiplied`);
  }
  const width = data.shape[data.shape.length - 1];
  const shape = asRows ? [data.length / width, width] : data.shape;
  const lines = shape[shape.length - 2];
  return {
    name,
    data,
    dtype: data.dtype,
    shape,
    rows: transposed ? width : lines,
    depth: transposed ? lines : width,
    layout: transposed ? 'transposed' : 'rows',
    scaling: quantized ? scalingOf(quantized.scheme, transposed) : 'none',
    scheme: quantized?.scheme,
    scales: quantized?.scales,
    offsets: quantized?.offsets,
  };
}

/** The number of products. The sides must fit each other. */
export function batchOf(a: Side, b: Side): number {
  let fits = a.depth === b.depth && a.shape.length === b.shape.length;
  let batch = 1;
  for (let axis = 0; axis < a.shape.length - 2; axis++) {
    fits &&= a.shape[axis] === b.shape[axis];
    batch *= a.shape[axis];
  }
  if (fits) return batch;
  const [left, right] = [a, b].map(({ name, shape }) => `${name} [${shape.join(', ')}]`);
  throw badInput(
    a.depth === b.depth
      ? `${left} and ${right} must have the same leading axes`
      : `${left} and ${right} do not fit: their summed axes have ${a.depth} and ${b.depth} elements`,
  );
}

export const isFloatSide = ({ dtype, scheme }: Side) =>
  !scheme && (dtype === 'f32' || dtype === 'bf16');

/** The stored codes that share each scale, if all such runs but the last are as long. */
function blockOf({ data, scheme }: Side): number | undefined {
  if (!scheme) return undefined;
  const { batch, rows, cols, group } = groupLayout(data.shape, scheme.per);
  return group !== 'column' && (batch * rows === 1 || cols % group === 0) ? group : undefined;
}

/** Says why no kernel takes this side, beside a float a if `widens` and else beside codes. */
function refusal({ name, dtype, layout, scheme, scaling }: Side, widens: boolean): Error {
  const outer = layout === 'transposed' ? 'column' : 'row';
  if (layout === 'prepacked') {
    return badInput(`${name} was prepacked for a left side of codes with no scales along k`);
  }
  if (!scheme) return badInput(`${name} must be f32, bf16 or quantized here, not plain ${dtype}`);
  if (widens) return badInput(`beside floats, quantize ${name} per tensor, row or block`);
  if (scaling) return badInput(`beside scales along k, ${name} cannot be stored transposed`);
  const other = outer === 'row' ? 'in blocks' : 'give a float left side';
  return badInput(
    `scales of ${name} vary along the summed axis: quantize per tensor or ${outer}, or ${other}`,
  );
}

/** For `widening-gemm` if `widens`, and else for `block-gemm`. */
export function mixedOperand(side: Side, widens: boolean): MixedOperand {
  const { layout, scheme } = side;
  const block = isFloatSide(side) ? 0 : blockOf(side);
  if (block === undefined || layout === 'prepacked' || (!widens && layout === 'transposed')) {
    throw refusal(side, widens);
  }
  const dtype = side.dtype as MixedOperand['dtype'];
  return { dtype, layout, block, offsets: scheme?.kind === 'affine' };
}
