import {
  assign,
  badInput,
  bytesOf,
  checkArguments,
  checkFlag,
  checkInteger,
  checkOptions,
  checkTensor,
  decodeValues,
  describeTensor,
  type HostTensor,
  lazy,
  mm,
  normalValues,
  permute,
  slice,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsEndingIn, readMeasured } from '../checks.ts';
import { eigenvectors } from './eigen.ts';

/** The time for eigenvectors grows with the cube of this. */
const maxKltTokens = 4096;

/** `x [..., tokens, features]` as one matrix with a row for each token. */
export function tokenRows(x: Tensor): Tensor {
  const [tokens, features] = x.shape.slice(-2);
  const batch = x.length / (tokens * features);
  const ordered = batch === 1 ? x : permute(x.reshape([batch, tokens, features]), [1, 0, 2]);
  return ordered.reshape([tokens, batch * features]);
}

/**
 * The Karhunen-Loève basis of samples `[..., tokens, features]`: the transform that gathers the most
 * energy in its first rows. Give it to a `Stamp` of the same `tokens` and `exemptFirst`.
 */
export async function calibrateKlt(
  samples: readonly Tensor[],
  options: { exemptFirst?: boolean } = {},
): Promise<HostTensor> {
  checkArguments('calibrateKlt(samples, options)', arguments, 2);
  checkOptions('calibrateKlt', options, ['exemptFirst']);
  const { exemptFirst = false } = options;
  checkFlag('exemptFirst', exemptFirst);
  checkSamples(samples);
  checkTensor('a sample', samples[0]);
  const [{ device, shape }] = samples;
  const tokens = shape.at(-2) ?? 0;
  const size = tokens - Number(exemptFirst);
  checkInteger('the tokens that a KLT covers', size, 1, maxKltTokens);
  const moments = device.scope(() => {
    const sum = device.zeros([size, size]);
    for (const sample of samples) {
      device.scope(() => {
        const x = tokenRows(floatsEndingIn('a sample', sample, [tokens, 'features']));
        const covered = slice(x, 0, tokens - size, tokens);
        assign(sum, lazy(sum).add(mm(covered, covered, { transposeB: true })));
      });
    }
    return sum;
  });
  const values = await readMeasured(moments);
  const rows = Array.from({ length: size }, (_, row) =>
    Float64Array.from(values.subarray(row * size, (row + 1) * size)),
  );
  const basis = new Float32Array(size * size);
  eigenvectors(rows).forEach((row, index) => basis.set(row, index * size));
  return { dtype: 'f32', shape: [size, size], bytes: bytesOf(basis) };
}

/** Refuses a basis of another size, or one whose transpose does not undo it on a random vector. */
export function checkBasis(basis: HostTensor, size: number): void {
  const { dtype, shape, bytes } = basis;
  if (!Array.isArray(shape) || !(bytes instanceof Uint8Array)) {
    throw badInput('a basis is a host tensor { dtype, shape, bytes }, as calibrateKlt gives');
  }
  if (dtype !== 'f32' || shape.join() !== `${size},${size}` || bytes.length !== 4 * size * size) {
    throw badInput(`the basis must be f32 [${size}, ${size}], not ${describeTensor(basis)}`);
  }
  const values = decodeValues(dtype, bytes, size * size);
  const probe = normalValues(size, { seed: 0 });
  const back = new Float64Array(size);
  for (let start = 0; start < values.length; start += size) {
    const along = probe.reduce((sum, value, i) => sum + value * values[start + i], 0);
    for (let i = 0; i < size; i++) back[i] += along * values[start + i];
  }
  if (!back.every((value, i) => Math.abs(value - probe[i]) < 1e-3)) {
    throw badInput('the basis is damaged: its rows are not orthonormal');
  }
}
