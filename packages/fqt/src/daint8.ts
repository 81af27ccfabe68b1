// Zhao et al., "Distribution Adaptive INT8 Quantization for Training CNNs" (2021).
import {
  assign,
  badInput,
  compute,
  lazy,
  quantize,
  reduce,
  reduceAll,
  type Scheme,
  type Tensor,
  uniform,
  type Value,
} from '@lowbit/core';
import { coded, type Codes, finite, inSteps, rounded, taintOf } from './codes.ts';
import { checkFlags, checkRange, checkRecipeOptions } from './options.ts';
import { addingBias, needed, type Recipe } from './recipe.ts';

/** Options of the recipe `daint8`. */
export interface Daint8Options {
  /** A scale for each output channel in the gradient that feeds `dw` (GVQ). Default true. */
  perChannel?: boolean;
  /** A running clipping value for long-tailed channels (MCS). Default true. */
  clipping?: boolean;
  /** λ: a channel is Gaussian if more than this share lies beyond one std. Default 0.3. */
  threshold?: number;
  /** k in `clip = (1 - k A) * clip + A * max`. Default 1. */
  decay?: number;
  /** A in the same. Default 0.8. */
  gain?: number;
  /** Allows `decay * gain > 1`, and then keeps the clip at `gain * max` or more. Default false. */
  overshoot?: boolean;
}

type Clipping = Required<Pick<Daint8Options, 'threshold' | 'decay' | 'gain'>>;

const nearest: Scheme = { kind: 'symmetric', bits: 8, per: 'tensor' };

/** For each column: the largest magnitude, and the share of magnitudes above the std. */
export function channelStatistics(gradient: Tensor): { largest: Tensor; share: Tensor } {
  const [rows] = gradient.shape;
  const g = lazy(gradient);
  const [largest, sum, squares] = reduceAll(
    [
      ['max', g.abs()],
      ['sum', g],
      ['sum', g.square()],
    ],
    [0],
  );
  const std = compute(lazy(squares).div(rows).sub(lazy(sum).div(rows).square()).max(0).sqrt());
  const share = compute(lazy(reduce('sum', g.abs().greater(std), [0])).div(rows));
  return { largest, share };
}

/** Moves the `stored` clipping value of each column on. Gives them, and the largest magnitudes. */
export function adaptClips(gradient: Tensor, stored: Tensor, { threshold, decay, gain }: Clipping) {
  const { largest, share } = channelStatistics(gradient);
  const fresh = lazy(largest).mul(gain);
  const running = lazy(stored)
    .mulAdd(1 - decay * gain, fresh)
    .max(fresh);
  const longTailed = lazy(share).lessEqual(threshold).mul(lazy(stored).greater(0));
  const clips = compute(longTailed.select(running, largest));
  assign(
    stored,
    lazy(largest)
      .greater(0)
      .mul(finite(taintOf(largest)))
      .select(clips, stored),
  );
  return { clips, largest };
}

/** 8-bit codes of a gradient, with one clipping value or one for each column. */
export function clippedCodes(gradient: Tensor, clips: Tensor, noise: Value): Codes {
  const steps = compute(lazy(clips).div(127));
  const codes = compute(rounded(inSteps(gradient, steps), -127, 127, noise), 'i8');
  return coded(codes, steps, undefined, clips.length > 1 ? 'column' : 'tensor');
}

/** 8 bits throughout, with gradient scales that follow each channel's distribution. */
export function daint8(options: Daint8Options = {}, ...surplus: unknown[]): Recipe {
  checkRecipeOptions(
    'daint8',
    [options, ...surplus],
    ['perChannel', 'clipping', 'threshold', 'decay', 'gain', 'overshoot'],
  );
  const { perChannel = true, clipping = true, overshoot = false } = options;
  const { threshold = 0.3, decay = 1, gain = 0.8 } = options;
  checkFlags({ perChannel, clipping, overshoot });
  checkRange('threshold', threshold, 0, 1);
  checkRange('decay', decay, 0.001, 1000);
  checkRange('gain', gain, 0.001, 1000);
  if (decay * gain > 1 && !overshoot) {
    throw badInput('decay * gain above 1 can make a clipping value negative: it needs overshoot');
  }
  const recipe: Recipe<{ x: Codes; w: Codes }> = {
    name: 'daint8',
    createState: (device, { outputs }) =>
      clipping ? { tensors: { clips: device.zeros([1, perChannel ? outputs : 1]) } } : {},
    forward(x, w, { products }) {
      const saved = { x: quantize(x, nearest), w: quantize(w, nearest) };
      return { y: products.output(saved.x, saved.w), saved };
    },
    backward(dy, { x, w }, { products, state, random }, needs) {
      const channels = perChannel ? dy : dy.reshape([dy.length, 1]);
      const measured = () => {
        const largest = reduce('max', lazy(channels).abs(), [0]);
        return { clips: largest, largest };
      };
      const { clips, largest } = clipping
        ? adaptClips(channels, state.tensors.clips, { threshold, decay, gain })
        : measured();
      return needed(needs, {
        dx: () =>
          products.inputGradient(clippedCodes(dy, reduce('max', largest), uniform(random(0))), w),
        dw: () => products.weightGradient(clippedCodes(dy, clips, uniform(random(1))), x),
      });
    },
  };
  return addingBias(recipe);
}
