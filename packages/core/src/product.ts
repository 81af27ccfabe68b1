// Chooses the kernel for two sides, and runs it.
import { type BiasOffer, runProduct } from './bias-offer.ts';
import { DataCache, settled } from './data-cache.ts';
import { badInput, checkChoice } from './errors.ts';
import type { BiasedProductSpec, GemmOperand, GemmSpec } from './ops/index.ts';
import { batchOf, isFloatSide, mixedOperand, type Side } from './product-side.ts';
import type { Tensor } from './tensor.ts';

type OperandKey = [GemmOperand['dtype'], GemmOperand['layout'], GemmOperand['scales'], boolean];
type SpecKey = [
  batch: number,
  m: number,
  n: number,
  k: number,
  GemmSpec['result'],
  OperandKey,
  OperandKey,
];

const keyOf = ({ dtype, layout, scaling, scheme }: Side) =>
  [dtype, layout, scaling, scheme?.kind === 'affine'] as OperandKey;
const operandOf = ([dtype, layout, scales, offsets]: OperandKey) => ({
  dtype,
  layout,
  scales,
  offsets,
});

const maxCachedSpecs = 1024;

/** Keyed by a flat array: hashing the whole spec shows in an 8 x 8 product. */
const specs = new DataCache(maxCachedSpecs, ([batch, m, n, k, result, a, b]: SpecKey) =>
  settled<GemmSpec>({ op: 'gemm', batch, m, n, k, a: operandOf(a), b: operandOf(b), result }),
);

function specOf(a: Side, b: Side, result: GemmSpec['result']): BiasedProductSpec['product'] {
  const [batch, m, n, k] = [batchOf(a, b), a.rows, b.rows, a.depth];
  const widens = isFloatSide(a);
  if (!widens && isFloatSide(b)) {
    throw badInput(`${b.name} is ${b.dtype}, so ${a.name} must be f32 or bf16, not ${a.dtype}`);
  }
  if (widens ? a.dtype === 'f32' && b.dtype === 'f32' : a.scaling && b.scaling) {
    return specs.get([batch, m, n, k, result, keyOf(a), keyOf(b)]);
  }
  checkChoice('the result type', result, ['f32']);
  // The side whose scales ruled out `gemm` is the one to complain of first.
  if (!widens && a.scaling) mixedOperand(b, widens);
  const sides = { a: mixedOperand(a, widens), b: mixedOperand(b, widens) };
  return { op: widens ? 'widening-gemm' : 'block-gemm', batch, m, n, k, ...sides };
}

/** `c[m, n] = sum over k of a[m, k] * b[n, k]`. `leading` are the axes of c before n. */
export function multiply(
  a: Side,
  b: Side,
  result: GemmSpec['result'],
  leading?: readonly number[],
  bias?: BiasOffer,
): Tensor {
  const spec = specOf(a, b, result);
  const shape = leading ? [...leading, 0] : a.shape.slice();
  if (!leading) shape[shape.length - 2] = a.rows;
  shape[shape.length - 1] = b.rows;
  const { device } = a.data;
  return device.scope(() => {
    const c = device.empty(shape, result);
    const operands = {
      a: a.data,
      aScales: a.scales,
      aOffsets: a.offsets,
      b: b.data,
      bScales: b.scales,
      bOffsets: b.offsets,
      c,
    };
    runProduct(device, spec, operands, undefined, bias);
    return c;
  });
}
