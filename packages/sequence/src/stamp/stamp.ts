import {
  badInput,
  checkArguments,
  checkDevice,
  checkFields,
  checkInteger,
  checkNumbers,
  checkTensor,
  concat,
  dequantize,
  type Device,
  dispose,
  type FloatTensor,
  lazy,
  maxElements,
  type QuantizedTensor,
  reduce,
  slice,
  Tensor,
  viewAlignment,
} from '@lowbit/core';
import { floatsEndingIn } from '../checks.ts';
import { splitFeatures } from '../feature-blocks.ts';
import { quantizeRows } from './quantizer.ts';
import { makeTransform, type Transform, type TransformOptions } from './transforms.ts';

/** Options of a `Stamp`: its transform along the tokens, and the bits of each row. */
export interface StampOptions extends TransformOptions {
  /** How many of the first rows get 8 bits, where the others get 4. Default 64. */
  highRows?: number;
  /** In place of that: each row's width, from 1 to 8. */
  bits?: ArrayLike<number>;
}

/** Packed codes: for each run of rows of one width, its blocks of features. */
export type StampedTensor = readonly (readonly QuantizedTensor[])[];

const optionNames = [
  'tokens',
  'transform',
  'highRows',
  'bits',
  'grid',
  'levels',
  'exemptFirst',
] as const;
const maxTokens = 2 ** 20;

export const joined = (parts: readonly Tensor[], axis: number) =>
  parts.length === 1 ? parts[0] : concat(parts, axis);

/** Rows of f32 `x`, in its own memory where they lie together there. */
function rowRange(x: Tensor, start: number, end: number): Tensor {
  const [tokens, features] = x.shape.slice(-2);
  if (end - start === tokens) return x;
  const offset = 4 * start * features;
  return x.length === tokens * features && offset % viewAlignment === 0
    ? x.view(offset, 'f32', x.shape.with(-2, end - start))
    : slice(x, -2, start, end);
}

/**
 * STaMP (Federici et al., 2025) for sequences `[..., tokens, features]` of one length: it mixes the
 * tokens so that a few rows hold most of the energy, and gives those more bits.
 */
export class Stamp {
  readonly tokens: number;
  /** The width of each transformed row. */
  readonly bits: readonly number[];
  readonly #runs: { start: number; end: number; bits: number }[] = [];
  readonly #transform: Transform;

  constructor(device: Device, options: StampOptions) {
    checkArguments('new Stamp(device, options)', arguments, 2);
    checkDevice(device);
    checkFields('Stamp', options, optionNames);
    const { tokens, highRows = 64 } = options;
    checkNumbers('bits', options.bits ?? []);
    checkInteger('tokens', tokens, 1, maxTokens);
    checkInteger('highRows', highRows, 0, maxElements);
    this.tokens = tokens;
    this.bits = options.bits
      ? Array.from(options.bits)
      : Array.from({ length: tokens }, (_, row) => (row < highRows ? 8 : 4));
    if (this.bits.length !== tokens) {
      throw badInput(`bits needs a width for each of ${tokens} tokens, not ${this.bits.length}`);
    }
    for (const [row, bits] of this.bits.entries()) {
      checkInteger('the width of a row', bits, 1, 8);
      const run = this.#runs.at(-1);
      if (run?.bits === bits) run.end++;
      else this.#runs.push({ start: row, end: row + 1, bits });
    }
    this.#transform = device.keep(device.scope(() => makeTransform(device, options, highRows)));
  }

  get averageBits(): number {
    return this.bits.reduce((sum, bits) => sum + bits) / this.tokens;
  }

  /** The squared norm of each transformed row, `[..., tokens, 1]`. */
  energies(x: Tensor): FloatTensor {
    checkArguments('energies(x)', arguments, 1);
    checkTensor('x', x);
    return x.device.scope(() => reduce('sum', lazy(this.transformed(x)).square(), [-1]));
  }

  /** Transforms and quantizes, with a scale for each row, or for each `featureBlock` of it. */
  quantize(x: Tensor, featureBlock?: number): StampedTensor {
    checkArguments('quantize(x, featureBlock)', arguments, 2);
    checkTensor('x', x);
    if (featureBlock !== undefined) checkInteger('featureBlock', featureBlock, 1, maxElements);
    return x.device.scope(() => {
      const z = this.transformed(x);
      return this.#runs.map(({ start, end, bits }) =>
        splitFeatures(rowRange(z, start, end), featureBlock).map((part) =>
          quantizeRows(part, bits),
        ),
      );
    });
  }

  /** Decodes what `quantize` gave, and undoes the transform. */
  dequantize(stamped: StampedTensor): FloatTensor {
    checkArguments('dequantize(stamped)', arguments, 1);
    if (!(stamped?.[0]?.[0]?.codes instanceof Tensor) || !stamped.every(Array.isArray)) {
      throw badInput("a stamp's dequantize takes what its quantize gives");
    }
    return stamped[0][0].codes.device.scope(() =>
      this.restored(stamped.map((blocks) => joined(blocks.map(dequantize), -1))),
    );
  }

  dispose(): void {
    dispose(this.#transform.tables);
  }

  /** It may give `x` itself. Call it inside a scope. @internal */
  transformed(x: Tensor): Tensor {
    return this.#transform.forward(this.#checked(x));
  }

  /** Joins runs of transformed rows, and undoes the transform. Call it inside a scope. @internal */
  restored(runs: readonly Tensor[]): Tensor {
    return this.#transform.inverse(this.#checked(joined(runs, -2)));
  }

  #checked(x: Tensor): Tensor {
    return floatsEndingIn('x', x, [this.tokens, 'features']);
  }
}
