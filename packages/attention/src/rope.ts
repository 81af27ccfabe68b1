import {
  asF32,
  badInput,
  checkArguments,
  checkDevice,
  checkFields,
  checkInteger,
  checkNumber,
  checkNumbers,
  checkPairing,
  type Device,
  dispose,
  maxElements,
  maxHeadSize,
  ropePartner,
  type RopeSpec,
  type Tensor,
} from '@lowbit/core';

/** The sizes and frequencies of a rotary position embedding, `Rope`. */
export interface RopeOptions {
  /** The size of a head. */
  dim: number;
  /** The longest sequence. */
  positions: number;
  /** Pair `i` rotates by `position / base^(2 i / rotaryDim)`. Default 10000. */
  base?: number;
  /** In place of `base`, the angle of each pair at position 1, as scaled variants of RoPE need. */
  frequencies?: ArrayLike<number>;
  /** How many leading channels rotate; an even number. Default `dim`. */
  rotaryDim?: number;
  /** Channel `i` pairs with `i + rotaryDim / 2` (`halves`, the default), or `2 i` with `2 i + 1`. */
  pairs?: 'halves' | 'neighbours';
}

function frequenciesOf({ base, frequencies }: RopeOptions, pairs: number): ArrayLike<number> {
  if (frequencies === undefined) {
    const root = base === undefined ? 10_000 : base;
    checkNumber('base', root);
    if (root <= 0) throw badInput(`base must be positive, not ${root}`);
    return Array.from({ length: pairs }, (_, pair) => root ** (-pair / pairs));
  }
  if (base !== undefined) throw badInput('a Rope takes base or frequencies, not both');
  checkNumbers('frequencies', frequencies);
  if (frequencies.length !== pairs || !Array.from(frequencies).every(Number.isFinite))
    throw badInput(`frequencies must be ${pairs} finite numbers, one for each pair`);
  return frequencies;
}

/** The tables of a rotary position embedding. One serves every layer. */
export class Rope {
  readonly #sizes: Pick<RopeSpec, 'dim' | 'positions' | 'rotaryDim' | 'pairs'>;
  readonly #tables: Record<'cos' | 'sin', Tensor>;

  constructor(device: Device, options: RopeOptions) {
    checkArguments('new Rope(device, options)', arguments, 2);
    checkDevice(device);
    checkFields('Rope', options, ['dim', 'positions', 'base', 'frequencies', 'rotaryDim', 'pairs']);
    const { dim, positions, rotaryDim = dim, pairs = 'halves' } = options;
    checkInteger('dim', dim, 2, maxHeadSize);
    checkInteger('positions', positions, 1, Math.floor(maxElements / dim));
    this.#sizes = { dim, positions, rotaryDim, pairs };
    checkPairing(this.#sizes);
    const frequencies = frequenciesOf(options, rotaryDim / 2);
    const cos = new Float32Array(positions * dim).fill(1);
    const sin = new Float32Array(positions * dim);
    for (let pair = 0; pair < rotaryDim / 2; pair++) {
      const first = pairs === 'halves' ? pair : 2 * pair;
      const second = ropePartner(this.#sizes, first);
      const frequency = frequencies[pair];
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
      })),
    );
  }

  /**
   * What a kernel needs to rotate `tokens` of `channels`, the first of them at `start`.
   * @internal
   */
  tablesFor(tokens: number, channels: number, start: number) {
    const { dim, ...sizes } = this.#sizes;
    if (channels !== dim) throw badInput(`the rope is for heads of ${dim}, not of ${channels}`);
    if (start < 0) throw badInput('with a rope, there cannot be more queries than keys');
    if (start + tokens > sizes.positions) {
      throw badInput(`the rope has ${sizes.positions} positions, but ${start + tokens} are needed`);
    }
    return { sizes, tables: this.#tables };
  }

  /**
   * `x [..., tokens, dim]` rotated, with its first token at `start`.
   * @internal
   */
  rotate(x: Tensor, start: number, { inverse = false } = {}): Tensor {
    const [tokens, dim] = x.shape.slice(-2);
    const { sizes, tables } = this.tablesFor(tokens, dim, start);
    const outer = x.length / (tokens * dim);
    const spec: RopeSpec = { op: 'rope', outer, tokens, dim, ...sizes, inverse };
    return x.device.scope(() => {
      const y = x.device.empty(x.shape);
      x.device.run(spec, { x: asF32(x, 'x'), ...tables, y }, { start });
      return y;
    });
  }

  dispose(): void {
    dispose(this.#tables);
  }
}
