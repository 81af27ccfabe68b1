// Channels in groups whose steps differ by powers of two, and products that sum over such channels.
import {
  assign,
  compute,
  type Expression,
  lazy,
  reduce,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { coded, type Codes, codeTypeFor, inSteps, largestCode, rounded } from '../codes.ts';

export interface ShiftFormat {
  bits: number;
  groups: number;
}

/** Column `j` of `codes` has the step `step / 2^group[j]`. */
export interface ShiftCodes {
  codes: Tensor;
  group: Tensor;
  step: Tensor;
}

/** Exact for the small whole exponents that occur here. */
const powerOfTwo = (exponent: Value): Expression => lazy(exponent).mul(Math.LN2).exp().round();

function stepsOf({ group, step }: Omit<ShiftCodes, 'codes'>): Tensor {
  return compute(lazy(step).div(powerOfTwo(group)));
}

export function shiftQuantize(x: Tensor, { bits, groups }: ShiftFormat, noise?: Value): ShiftCodes {
  const top = largestCode(bits);
  const ranges = lazy(reduce('max', lazy(x).abs(), [0]));
  const largest = lazy(reduce('max', ranges));
  let halvings = ranges.less(0);
  for (let k = 1; k < groups; k++) halvings = halvings.add(ranges.lessEqual(largest.mul(2 ** -k)));
  const parts = {
    group: compute(halvings, groups > 4 ? 'u4' : 'u2'),
    step: compute(largest.div(top)),
  };
  const codes = compute(rounded(inSteps(x, stepsOf(parts)), -top, top, noise), codeTypeFor(bits));
  return { codes, ...parts };
}

/** For a product that does not sum over the channels. */
export function byColumn(matrix: ShiftCodes): Codes {
  return coded(matrix.codes, stepsOf(matrix), undefined, 'column');
}

/** The other side of a product, and the shape in which `[channels]` lines up with its codes. */
export interface Partner {
  matrix: Codes;
  view: readonly number[];
  channelShape: readonly number[];
}

/**
 * A product that sums over the channels. ShiftMM shifts codes left into the spare bits of their
 * bytes, first on this side and then on the partner's, so that one plain product is exact. Where
 * the shifts do not fit, or if `grouped`, each run of groups that fits has a product of its own, in
 * which the other channels are zero.
 */
export function shiftProduct(
  { codes, group, step }: ShiftCodes,
  { matrix, view, channelShape }: Partner,
  { bits, groups, grouped }: ShiftFormat & { grouped: boolean },
  product: (own: Codes, partner: Codes) => Tensor,
): Tensor {
  const spare = grouped ? 0 : 8 - bits;
  const runLength = 2 * spare + 1;
  const productOfRun = (lowest: number) => {
    const widest = Math.min(runLength, groups - lowest) - 1;
    const shift = lazy(groups - 1 - lowest).sub(group);
    const inRun = shift.clamp(0, widest).equal(shift);
    const ownFactor = compute(powerOfTwo(shift.clamp(0, spare)).mul(inRun));
    const own = compute(lazy(codes).mul(ownFactor), codeTypeFor(bits + Math.min(widest, spare)));
    let partner = matrix;
    if (widest > spare) {
      const factor = compute(powerOfTwo(shift.sub(spare).clamp(0, spare))).reshape(channelShape);
      const shifted = compute(lazy(matrix.codes.reshape(view)).mul(factor), 'i8');
      partner = { ...matrix, codes: shifted.reshape(matrix.codes.shape) };
    }
    return product(coded(own, compute(lazy(step).mul(2 ** (lowest + 1 - groups)))), partner);
  };
  const total = codes.device.scope(() => productOfRun(0));
  for (let lowest = runLength; lowest < groups; lowest += runLength)
    codes.device.scope(() => assign(total, lazy(total).add(productOfRun(lowest))));
  return total;
}
