// The ways in which a parameter is stored, and how a model gets at its values.
import {
  checkArguments,
  asF32,
  badInput,
  cast,
  checkChoice,
  checkOptions,
  compute,
  computeAll,
  defaultSplitFormat,
  describeTensor,
  lazy,
  linearGroupSize,
  type LinearWidth,
  linearWidths,
  sameShape,
  type SplitFormat,
  Tensor,
} from '@lowbit/core';

/** Weights of about 24 or 32 bits. A model computes with `high` alone. */
export interface SplitWeights {
  /** bf16 or f16. */
  readonly high: Tensor;
  /** i8 or i16: where the weight lies between the neighbours of `high`. */
  readonly correction?: Tensor;
}

/** Codes of 8, 10 or 12 bits, with an f32 scale for each 2048. */
export interface LinearWeights {
  readonly codes: Tensor;
  readonly scales: Tensor;
}

/** Whole numbers within `range`, which a model multiplies by `scale`. */
export interface IntegerWeights {
  /** i2, i8 or i32. */
  readonly levels: Tensor;
  readonly range: readonly [low: number, high: number];
  readonly scale: number;
}

/** An f32 tensor, or weights in fewer bits. Steps change them in place. */
export type Parameter = Tensor | SplitWeights | LinearWeights | IntegerWeights;

export type WeightKind = 'f32' | 'split' | 'linear' | 'integer';

/** Undefined for anything that is no parameter. */
export function kindOf(value: unknown): WeightKind | undefined {
  if (value instanceof Tensor) return value.dtype === 'f32' ? 'f32' : undefined;
  const { high, codes, scales, levels } = (value ?? {}) as Record<string, unknown>;
  if (high instanceof Tensor) return 'split';
  if (codes instanceof Tensor && scales instanceof Tensor) return 'linear';
  return levels instanceof Tensor ? 'integer' : undefined;
}

/** Why the parts of `weights` do not belong together, if they do not. */
function misfitIn(weights: Parameter): string | undefined {
  if (weights instanceof Tensor) return undefined;
  const main = mainTensorOf(weights);
  const fits = (part: unknown, types: string[], shape = main.shape) =>
    part instanceof Tensor &&
    part.device === main.device &&
    types.includes(part.dtype) &&
    sameShape(part.shape, shape);
  if ('high' in weights) {
    if (!fits(main, ['bf16', 'f16']))
      return `high must be bf16 or f16, not ${describeTensor(main)}`;
    const sound =
      weights.correction === undefined || fits(weights.correction, ['i8', 'i16', main.dtype]);
    return sound
      ? undefined
      : `correction must be i8, i16 or ${main.dtype}, of the shape and device of high`;
  }
  if ('codes' in weights) {
    const groups = Math.ceil(main.length / linearGroupSize);
    const sound = fits(main, ['u8', 'u10', 'u12']) && fits(weights.scales, ['f32'], [groups]);
    return sound ? undefined : `codes must be u8, u10 or u12, with f32 [${groups}] scales`;
  }
  const { range, scale } = weights;
  const ordered = Array.isArray(range) && range.length === 2 && range[0] < range[1];
  const sound = fits(main, ['i2', 'i8', 'i32']) && ordered && Number.isFinite(scale);
  return sound ? undefined : 'levels must be i2, i8 or i32, with a range [low, high] and a scale';
}

const kindNames: Record<WeightKind, string> = {
  f32: 'an f32 tensor',
  split: 'split weights',
  linear: 'linear codes from storeWeights',
  integer: 'integer weights',
};

/** Refuses what is of none of `kinds`, or has parts that do not belong together. */
export function checkWeights(
  name: string,
  weights: unknown,
  kinds = Object.keys(kindNames) as readonly WeightKind[],
): void {
  const kind = kindOf(weights);
  if (!kind || !kinds.includes(kind)) {
    throw badInput(`${name} must be ${kinds.map((each) => kindNames[each]).join(' or ')}`);
  }
  const misfit = misfitIn(weights as Parameter);
  if (misfit) throw badInput(`in ${name}, ${misfit}`);
}

/** Refuses what is no tensor, or has another shape than `shape`. */
export function checkTensor(name: string, value: unknown, shape?: readonly number[]): void {
  if (!(value instanceof Tensor)) throw badInput(`${name} must be a tensor`);
  if (shape && !sameShape(value.shape, shape)) {
    throw badInput(
      `${name} must have the shape [${shape.join(', ')}], not ${describeTensor(value)}`,
    );
  }
}

/** The tensor that has the parameter's shape. */
export function mainTensorOf(weights: Parameter): Tensor {
  if (weights instanceof Tensor) return weights;
  if ('high' in weights) return weights.high;
  return 'codes' in weights ? weights.codes : weights.levels;
}

export function shapeOf(weights: Parameter): readonly number[] {
  return mainTensorOf(weights).shape;
}

/** Whether at most one axis is longer than 1. */
export function isVector(shape: readonly number[]): boolean {
  return shape.filter((size) => size > 1).length <= 1;
}

/** Every tensor of a parameter. A plain tensor has the empty name. */
export function tensorsOfWeights(weights: Parameter): Record<string, Tensor> {
  if (weights instanceof Tensor) return { '': weights };
  return Object.fromEntries(
    Object.entries(weights).filter(
      (entry): entry is [string, Tensor] => entry[1] instanceof Tensor,
    ),
  );
}

/** For exact copies: programs compute in f32, which does not hold every value of every type. */
export const asBytes = (tensor: Tensor) => tensor.view(0, 'u8', [tensor.byteLength]);

export interface SplitOptions {
  /** Default `bf16`. */
  high?: SplitFormat['high'];
  /** Default `i8`. `none`, and `float` (the type of `high`), are baselines with no fused step. */
  correction?: SplitFormat['correction'] | 'float' | 'none';
}

/** Undefined for the baselines, which no kernel knows. */
export function splitFormatOfWeights({ high, correction }: SplitWeights): SplitFormat | undefined {
  if (!correction || correction.dtype === high.dtype) return undefined;
  return { high: high.dtype, correction: correction.dtype } as SplitFormat;
}

/** Overwrites split weights with f32 `x`. */
export function writeSplitWeights(weights: SplitWeights, x: Tensor): void {
  const { high, correction } = weights;
  const split = splitFormatOfWeights(weights);
  if (split) {
    x.device.run({ op: 'split', length: x.length, split }, { x, high, correction });
    return;
  }
  computeAll([[x, high]]);
  if (correction) computeAll([[lazy(x).sub(high), correction]]);
}

/** FlashOptim's weight splitting (Gonzalez Ortiz et al., 2026). `weights` is not changed. */
export function splitWeights(weights: Tensor, options: SplitOptions = {}): SplitWeights {
  checkArguments('splitWeights(weights, options)', arguments, 2);
  checkTensor('weights', weights);
  checkOptions('splitWeights', options, ['high', 'correction']);
  const { high = defaultSplitFormat.high, correction = defaultSplitFormat.correction } = options;
  checkChoice('high', high, ['bf16', 'f16']);
  checkChoice('correction', correction, ['i8', 'i16', 'float', 'none']);
  const { device, shape } = weights;
  return device.scope(() => {
    const parts = {
      high: device.empty(shape, high),
      ...(correction !== 'none' && {
        correction: device.empty(shape, correction === 'float' ? high : correction),
      }),
    };
    writeSplitWeights(parts, asF32(weights, 'weights'));
    return parts;
  });
}

/** A new f32 tensor of split weights at their full precision. */
export function mergeWeights(weights: SplitWeights): Tensor {
  checkWeights('weights', weights, ['split']);
  const { high, correction } = weights;
  const { device, shape, length } = high;
  const split = splitFormatOfWeights(weights);
  if (!split) return compute(lazy(high).add(correction ?? 0));
  return device.scope(() => {
    const y = device.empty(shape);
    device.run({ op: 'merge', length, split }, { high, correction, y });
    return y;
  });
}

export function linearWidthOf({ codes }: LinearWeights): LinearWidth {
  return Number(codes.dtype.slice(1)) as LinearWidth;
}

/** LPMM's weights, rounded to nearest. `weights` is not changed. */
export function linearWeights(weights: Tensor, bits: LinearWidth = 12): LinearWeights {
  checkChoice('bits', bits, linearWidths);
  const { device, shape, length } = weights;
  return device.scope(() => {
    const parts = {
      codes: device.empty(shape, `u${bits}`),
      scales: device.empty([Math.ceil(length / linearGroupSize)]),
    };
    device.run(
      { op: 'linear-encode', length, bits, rounding: 'nearest', accumulate: false },
      { x: asF32(weights, 'weights'), ...parts },
    );
    return parts;
  });
}

/**
 * The f32 values that a model computes with: an f32 parameter itself, else a new tensor. Call it
 * inside a scope around one layer's work, and no other layer ever exists in f32.
 */
export function weightsOf(weights: Parameter): Tensor {
  checkWeights('weights', weights);
  if (weights instanceof Tensor) return weights;
  if ('high' in weights) return cast(weights.high, 'f32');
  if ('levels' in weights) return compute(lazy(weights.levels).mul(weights.scale));
  const { device, shape, length } = weights.codes;
  return device.scope(() => {
    const y = device.empty(shape);
    device.run({ op: 'linear-decode', length, bits: linearWidthOf(weights) }, { ...weights, y });
    return y;
  });
}

/** As {@link weightsOf}, but split weights include their correction. */
export function masterWeightsOf(weights: Parameter): Tensor {
  return 'high' in weights ? mergeWeights(weights) : weightsOf(weights);
}
