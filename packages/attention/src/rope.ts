import {
  badInput,
  checkArguments,
  checkChoice,
  checkDevice,
  checkFields,
  checkInteger,
  checkNumber,
  type Device,
  dispose,
  type Expression,
  gather,
  lazy,
  maxElements,
  maxHeadSize,
  slice,
  type Tensor,
} from '@lowbit/core';

export interface RopeOptions {
  /** The size of a head. */
  dim: number;
  /** The longest sequence. */
  positions: number;
  /** Pair `i` turns by `position / base^(2 i / rotaryDim)`. Default 10000. */
  base?: number;
  /** How many leading channels turn; an even number. Default `dim`. */
  rotaryDim?: number;
  /** Channel `i` pairs with `i + rotaryDim / 2` (`halves`, the default), or `2 i` with `2 i + 1`. */
  pairs?: 'halves' | 'neighbours';
}

/** The tables of a rotary position embedding. One serves every layer. */
export class Rope {
  readonly #tables: Record<'cos' | 'sin' | 'partners', Tensor>;

  constructor(device: Device, options: RopeOptions) {
    checkArguments('new Rope(device, options)', arguments, 2);
    checkDevice(device);
    checkFields('Rope', options, ['dim', 'positions', 'base', 'rotaryDim', 'pairs']);
    const { dim, positions, base = 10_000, rotaryDim = dim, pairs = 'halves' } = options;
    checkInteger('dim', dim, 2, maxHeadSize);
    checkInteger('positions', positions, 1, Math.floor(maxElements / dim));
    checkInteger('rotaryDim', rotaryDim, 2, dim);
    checkChoice('pairs', pairs, ['halves', 'neighbours']);
    if (rotaryDim % 2 !== 0) throw badInput(`rotaryDim must be even, not ${rotaryDim}`);
    checkNumber('base', base);
    if (base <= 0) throw badInput(`base must be positive, not ${base}`);
    const cos = new Float32Array(positions * dim).fill(1);
    const sin = new Float32Array(positions * dim);
    const partners = Int32Array.from({ length: dim }, (_, channel) => channel);
    for (let pair = 0; pair < rotaryDim / 2; pair++) {
      const [first, second] =
        pairs === 'halves' ? [pair, pair + rotaryDim / 2] : [2 * pair, 2 * pair + 1];
      [partners[first], partners[second]] = [second, first];
      const frequency = base ** ((-2 * pair) / rotaryDim);
      for (let position = 0, row = 0; position < positions; position++, row += dim) {
        cos[row + first] = cos[row + second] = Math.cos(position * frequency);
        sin[row + second] = Math.sin(position * frequency);
        sin[row + first] = -sin[row + second];
      }
    }
    this.#tables = device.keep(
      device.scope(() => ({
        cos: device.tensor(cos, [positions, dim]),
        sin: device.tensor(sin, [positions, dim]),
        partners: device.tensor(partners, [dim], 'i32'),
      })),
    );
  }

  /**
   * `x [..., tokens, dim]` turned, with its first token at `start`. Call it inside a scope.
   * @internal
   */
  turned(x: Tensor, start: number, { inverse = false } = {}): Expression {
    const { cos, sin, partners } = this.#tables;
    const [positions, dim] = cos.shape;
    const [tokens, channels] = x.shape.slice(-2);
    if (channels !== dim) throw badInput(`the rope is for heads of ${dim}, not of ${channels}`);
    if (start < 0) throw badInput('with a rope, there cannot be more queries than keys');
    if (start + tokens > positions) {
      throw badInput(`the rope has ${positions} positions, but ${start + tokens} are needed`);
    }
    const rows = (table: Tensor) => slice(table, 0, start, start + tokens);
    const sines = inverse ? lazy(rows(sin)).mul(-1) : rows(sin);
    return lazy(gather(x, partners, -1)).mulAdd(sines, lazy(x).mul(rows(cos)));
  }

  dispose(): void {
    dispose(this.#tables);
  }
}
