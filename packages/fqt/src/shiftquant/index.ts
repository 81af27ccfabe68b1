// "Towards Accurate and Efficient Sub-8-Bit Integer Training" (2024).
import { checkChoice, checkInteger, quantize, type Tensor, uniform } from '@lowbit/core';
import { type Codes, compact } from '../codes.ts';
import { checkRecipeOptions } from '../options.ts';
import { needed, type Recipe } from '../recipe.ts';
import { byColumn, type ShiftCodes, shiftProduct, shiftQuantize } from './shift.ts';

/** Options of the recipe `shiftQuant`. */
export interface ShiftQuantOptions {
  /** Of weights, activations and gradients: 2 to 8. Default 4; the paper's transformers take 6. */
  bits?: number;
  /** How many steps the channels choose from: 1 to 8. Default 4. */
  groups?: number;
  /** A product for each group in place of ShiftMM's one. The sums are the same. Default false. */
  grouped?: boolean;
}

/** A step for each channel, even along the summed axis, since the steps differ by powers of two. */
export function shiftQuant(options: ShiftQuantOptions = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions('shiftQuant', [options, ...surplus], ['bits', 'groups', 'grouped']);
  const { bits = 4, groups = 4, grouped = false } = options;
  checkInteger('bits', bits, 2, 8);
  checkInteger('groups', groups, 1, 8);
  checkChoice('grouped', grouped, [true, false]);
  const format = { bits, groups, grouped };
  const weightCodes = (w: Tensor, per: 'row' | 'column') =>
    quantize(w, { kind: 'symmetric', bits, per });
  const recipe: Recipe<{ x: ShiftCodes; w: Codes }> = {
    name: 'shiftquant',
    forward(x, w, { products }) {
      const { outputs, taps, channels } = products.shape;
      const view = [outputs * taps, channels];
      const input = shiftQuantize(x, format);
      const partner = { matrix: weightCodes(w, 'row'), view, channelShape: [channels] };
      const y = shiftProduct(input, partner, format, (a, b) => products.output(a, b));
      const byInput = weightCodes(w.reshape(view), 'column');
      const weights = { ...byInput, codes: byInput.codes.reshape(w.shape) };
      return { y, saved: { x: compact(input, bits), w: weights } };
    },
    backward(dy, { x, w }, { products, random }, needs) {
      const g = shiftQuantize(dy, format, uniform(random(0)));
      const partner = { matrix: w, view: w.codes.shape, channelShape: [products.shape.outputs, 1] };
      return needed(needs, {
        dx: () => shiftProduct(g, partner, format, (a, b) => products.inputGradient(a, b)),
        dw: () => products.weightGradient(byColumn(g), byColumn(x)),
      });
    },
  };
  return recipe;
}
