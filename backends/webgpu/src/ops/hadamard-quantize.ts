import { bitsOf, codeType, LowbitError, partsOfHadamardQuantize } from '@lowbit/core';
import { inQuads, type Planner, type Step, unbound } from '../step.ts';
import random from '../wgsl/random.wgsl?raw';
import source from './hadamard-quantize.wgsl?raw';
import symmetric from './symmetric.wgsl?raw';

const lanes = 128;
const tileQuads = 4 * lanes;
/** A tile of columns reads whole cache lines, if its block leaves room for that. */
const mostAcross = 8;

/** Reads x twice, and never writes the rotated values. */
export const hadamardQuantize: Planner<'hadamard-quantize'> = (spec) => {
  const { batch, rows, cols, dtype, block, bits } = spec;
  const { outer, inner, padded, quantizing } = partsOfHadamardQuantize(spec);
  const columns = spec.per === 'column';
  const codeBits = bitsOf(codeType(quantizing.format));
  const across = Math.min(mostAcross, tileQuads / block);
  const fits = columns ? 4 * across * codeBits >= 32 : block >= 4 && block <= 4 * tileQuads;
  if (!fits || (quantizing.cols * codeBits) % 32 !== 0) {
    throw new LowbitError('unsupported', 'a tile must hold whole blocks, and a row whole words');
  }
  const step: Step = {
    sources: [random, symmetric, source],
    lanes,
    constants: { COLUMNS: columns, X_BITS: bitsOf(dtype), ALIGNED: inQuads(cols) },
    params: {
      ...(columns ? { rows, paddedRows: padded, across } : { rows: outer, paddedRows: outer }),
      ...{ cols, paddedCols: quantizing.cols, block, gain: block ** -0.5, bits, codeBits },
      stochastic: spec.rounding === 'stochastic',
    },
    workgroups: columns
      ? batch * Math.ceil(cols / (4 * across)) * Math.ceil((padded * across) / tileQuads)
      : Math.ceil((outer * padded) / (4 * tileQuads)),
  };
  return [
    { ...step, entry: 'measure', scratch: { largest: 4 * outer * inner }, zeroed: true },
    { ...step, entry: 'encode', bind: { measured: 'largest', largest: unbound } },
  ];
};
