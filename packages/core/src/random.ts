// The counter-based generator. It uses 32-bit operations alone, so that every backend draws the
// same bits. Checkpoints depend on it: any change needs a new version.
import { checkArguments, checkNumber } from './arguments.ts';
import { checkInteger } from './errors.ts';
import { maxElements } from './ops/contract.ts';
import { checkFields } from './options.ts';

export const generatorVersion = 1;

/** Names one independent sequence of random numbers. Each part is a non-negative whole number. */
export interface RandomSource {
  seed: number;
  /** Tells apart the uses of one seed, such as layers or tensors. Default 0. */
  stream?: number;
  /** Default 0. */
  step?: number;
}

/** Two u32 words: all that a kernel receives of a {@link RandomSource}. */
export interface RandomKey {
  key0: number;
  key1: number;
}

/** The 32 random bits of one element. Kernels repeat exactly these operations. */
export function randomBits(key0: number, key1: number, index: number): number {
  // Without the first product, elements a power of two apart, as in a column, are correlated.
  let x = (Math.imul(index, 0x9e3779b9) + key0) | 0;
  x = Math.imul(x ^ (x >>> 16), 0x21f0aaad) ^ key1;
  x = Math.imul(x ^ (x >>> 15), 0x735a2d97);
  return (x ^ (x >>> 15)) >>> 0;
}

/** Uniform on [0, 1): the top 24 bits, which f32 holds exactly. */
export function randomUniform(key0: number, key1: number, index: number): number {
  return (randomBits(key0, key1, index) >>> 8) / 2 ** 24;
}

function absorb(key: RandomKey, name: string, part: number): void {
  checkInteger(name, part, 0, Number.MAX_SAFE_INTEGER);
  for (const word of [part >>> 0, Math.floor(part / 2 ** 32)]) {
    key.key0 = randomBits(key.key0, key.key1, word);
    key.key1 = randomBits(key.key1, key.key0, word);
  }
}

const sourceFields = ['seed', 'stream', 'step'] as const;

type KeyListener = (key: RandomKey, source: Required<RandomSource>) => void;
let keyListener: KeyListener | undefined;

/** Runs `work`, and tells `listener` of each key that it makes. @internal */
export function watchingKeys<T>(listener: KeyListener, work: () => T): T {
  const outer = keyListener;
  keyListener = listener;
  try {
    return work();
  } finally {
    keyListener = outer;
  }
}

export function randomKey(source: RandomSource): RandomKey {
  checkFields('a random source', source, sourceFields);
  const { seed, stream = 0, step = 0 } = source;
  const key = { key0: 0x243f6a88, key1: 0x85a308d3 };
  absorb(key, 'seed', seed);
  absorb(key, 'stream', stream);
  absorb(key, 'step', step);
  keyListener?.(key, { seed, stream, step });
  return key;
}

/** Seeded uniform values on [0, 1), made on the host. */
export function uniformValues(length: number, source: RandomSource): Float32Array {
  const { key0, key1 } = randomKey(source);
  const values = new Float32Array(length);
  for (let i = 0; i < length; i++) values[i] = randomUniform(key0, key1, i);
  return values;
}

/** Seeded normal values of mean 0, made on the host by Marsaglia's polar method. */
export function normalValues(length: number, source: RandomSource, std = 1): Float32Array {
  checkArguments('normalValues(length, source, std)', arguments, 3);
  checkInteger('length', length, 0, maxElements);
  checkNumber('std', std);
  const { key0, key1 } = randomKey(source);
  const values = new Float32Array(length);
  for (let i = 0, draw = 0; i < length;) {
    const u = 2 * randomUniform(key0, key1, draw++) - 1;
    const v = 2 * randomUniform(key0, key1, draw++) - 1;
    const radiusSquared = u * u + v * v;
    if (radiusSquared >= 1 || radiusSquared === 0) continue;
    const factor = std * Math.sqrt((-2 * Math.log(radiusSquared)) / radiusSquared);
    values[i++] = u * factor;
    if (i < length) values[i++] = v * factor;
  }
  return values;
}
