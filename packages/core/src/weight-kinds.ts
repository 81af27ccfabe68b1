// The forms in which weights are stored, and which parts belong together in each.
import { describeTensor, type DType, elementCount, floatTypes } from './dtype.ts';
import { badInput } from './errors.ts';
import { isRecord } from './is-record.ts';
import { checkFormat, codeType, groupCount, linearGroupSize } from './ops/index.ts';
import { groupLayout, type QuantizedTensor, type Scheme } from './quantized.ts';
import { sameShape } from './shape.ts';
import { checkTensorType, Tensor } from './tensor.ts';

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

/** What weights of each kind consist of. */
export interface WeightData {
  f32: Tensor;
  bf16: Tensor;
  f16: Tensor;
  quantized: QuantizedTensor;
  split: SplitWeights;
  linear: LinearWeights;
  integer: IntegerWeights;
}

export type WeightKind = keyof WeightData;

/** Weights as public functions give and take them, without their tag. */
export type Weights = WeightData[WeightKind];

export interface TensorLayout {
  readonly dtype: DType;
  readonly shape: readonly number[];
}

/** All of stored weights but their bytes, as plain JSON. */
export interface WeightsLayout {
  readonly kind: WeightKind;
  /** A plain tensor is the one part with the empty name. */
  readonly parts: Readonly<Record<string, TensorLayout>>;
  /** The fields that are no tensors, such as a scheme. */
  readonly settings: Readonly<Record<string, unknown>>;
}

type Parts = Readonly<Record<string, TensorLayout | undefined>>;

interface KindEntry {
  /** For messages. */
  readonly description: string;
  /** The first has the shape of the weights. */
  readonly parts: readonly string[];
  readonly settings?: readonly string[];
  /** No optimizer can step it. */
  readonly frozen?: boolean;
  /** Why the parts do not belong together, if they do not. */
  misfit(main: TensorLayout, parts: Parts, settings: WeightsLayout['settings']): string | false;
}

const fits = (part: TensorLayout | undefined, types: string[], shape = part?.shape ?? []) =>
  part !== undefined && types.includes(part.dtype) && sameShape(part.shape, shape);

const floatKind = (dtype: DType, description: string): KindEntry => ({
  description,
  parts: [''],
  frozen: dtype !== 'f32',
  misfit: (main) => main.dtype !== dtype && `the tensor must be ${dtype}`,
});

export const weightKinds: Readonly<Record<WeightKind, KindEntry>> = {
  f32: floatKind('f32', 'an f32 tensor'),
  bf16: floatKind('bf16', 'a bf16 tensor'),
  f16: floatKind('f16', 'an f16 tensor'),
  quantized: {
    description: 'a quantized tensor',
    parts: ['codes', 'scales', 'offsets'],
    settings: ['scheme'],
    frozen: true,
    misfit(codes, { scales, offsets }, settings) {
      if (!isRecord(settings.scheme)) return 'the scheme must be an object';
      const scheme = settings.scheme as unknown as Scheme;
      checkFormat(scheme);
      const [type, groups] = [codeType(scheme), groupCount(groupLayout(codes.shape, scheme.per))];
      const perGroup = (part?: TensorLayout) =>
        part?.dtype === 'f32' && elementCount(part.shape) === groups;
      const affine = scheme.kind === 'affine';
      const sound =
        codes.dtype === type && perGroup(scales) && (affine ? perGroup(offsets) : !offsets);
      const others = `scales and ${affine ? '' : 'no '}offsets`;
      return !sound && `codes must be ${type}, with f32 [${groups}] ${others}`;
    },
  },
  split: {
    description: 'split weights',
    parts: ['high', 'correction'],
    misfit(high, { correction }) {
      if (!fits(high, ['bf16', 'f16']))
        return `high must be bf16 or f16, not ${describeTensor(high)}`;
      const sound =
        correction === undefined || fits(correction, ['i8', 'i16', high.dtype], high.shape);
      return (
        !sound && `correction must be i8, i16 or ${high.dtype}, of the shape and device of high`
      );
    },
  },
  linear: {
    description: 'linear codes from storeWeights',
    parts: ['codes', 'scales'],
    misfit(codes, { scales }) {
      const groups = Math.ceil(elementCount(codes.shape) / linearGroupSize);
      const sound = fits(codes, ['u8', 'u10', 'u12']) && fits(scales, ['f32'], [groups]);
      return !sound && `codes must be u8, u10 or u12, with f32 [${groups}] scales`;
    },
  },
  integer: {
    description: 'integer weights',
    parts: ['levels'],
    settings: ['range', 'scale'],
    misfit(levels, _, { range, scale }) {
      const ordered = Array.isArray(range) && range.length === 2 && range[0] < range[1];
      const sound = fits(levels, ['i2', 'i8', 'i32']) && ordered && Number.isFinite(scale);
      return !sound && 'levels must be i2, i8 or i32, with a range [low, high] and a scale';
    },
  },
};

/** The one place that tells untagged weights apart. Undefined for anything else. */
export function kindOf(value: unknown): WeightKind | undefined {
  if (value instanceof Tensor) return floatTypes.find((type) => type === value.dtype);
  const { high, codes, scales, scheme, levels } = (value ?? {}) as Record<string, unknown>;
  if (high instanceof Tensor) return 'split';
  if (codes instanceof Tensor && scales instanceof Tensor) return scheme ? 'quantized' : 'linear';
  return levels instanceof Tensor ? 'integer' : undefined;
}

/** Refuses a layout, such as one from a file, that no weights have. Gives the weights' shape. */
export function checkWeightsLayout(name: string, layout: WeightsLayout): readonly number[] {
  const { kind, parts, settings } = layout ?? {};
  const entry = Object.hasOwn(weightKinds, kind) ? weightKinds[kind] : undefined;
  const isPart = ([key, part]: [string, unknown]) => entry?.parts.includes(key) && isRecord(part);
  const whole = isRecord(settings) && isRecord(parts) && Object.entries(parts).every(isPart);
  const main = entry && whole && parts[entry.parts[0]];
  if (!entry || !main) throw badInput(`${name} is in no form that this lowbit knows`);
  for (const { dtype, shape } of Object.values(parts)) checkTensorType(dtype, shape);
  const misfit = entry.misfit(main, parts, settings);
  if (misfit) throw badInput(`in ${name}, ${misfit}`);
  return main.shape;
}
