import { bitsOf, codeType, floatTypes, partsOfHadamardQuantize } from '@lowbit/core';
import { type Encoder, needs } from '../call.ts';
import { quantize } from './quantize.ts';

/** From the lanes of the widest vector to what a thread's scratch memory should hold. */
const [leastBlock, mostBlock] = [16, 2 ** 12];
const longestRow = 2 ** 18;

export const hadamardQuantize: Encoder<'hadamard-quantize'> = (spec) => {
  const { length, quantizing } = partsOfHadamardQuantize(spec);
  const { block, dtype, per } = spec;
  const rowBits = quantizing.cols * bitsOf(codeType(quantizing.format));
  needs(block >= leastBlock && block <= mostBlock, `blocks of ${leastBlock} to ${mostBlock}`);
  needs(rowBits % 8 === 0, 'rows of whole bytes');
  needs(per === 'column' || length <= longestRow, `rows of at most ${longestRow}`);
  return [length, block, floatTypes.indexOf(dtype), ...quantize(quantizing)];
};
