// The one type that layers, recipes, optimizers and files take weights in.
import { describeArgument } from './arguments.ts';
import type { Device } from './device.ts';
import { type FloatType, isFloat } from './dtype.ts';
import { badInput } from './errors.ts';
import { lazy } from './expression/expression.ts';
import { compute } from './expression/run.ts';
import type { LinearWidth, SplitFormat } from './ops/index.ts';
import {
  asF32,
  cast,
  dequantize,
  quantize,
  type QuantizedTensor,
  type Scheme,
} from './quantized.ts';
import { gather } from './rearrange.ts';
import { Tensor } from './tensor.ts';
import type { FloatTensor } from './tensor-types.ts';
import {
  checkWeightsLayout,
  kindOf,
  type LinearWeights,
  type SplitWeights,
  type WeightData,
  type WeightKind,
  weightKinds,
  type Weights,
  type WeightsLayout,
} from './weight-kinds.ts';
import { fittedQuantize, inSlabs } from './weight-rounding.ts';

/** A form that any weights can be converted to. Optimizers make their own. */
export type WeightFormat = FloatType | Scheme;

const allKinds = Object.keys(weightKinds) as WeightKind[];

/** Undefined for the baselines, which no kernel knows. */
export function splitFormatOfWeights({ high, correction }: SplitWeights): SplitFormat | undefined {
  if (!correction || correction.dtype === high.dtype) return undefined;
  return { high: high.dtype, correction: correction.dtype } as SplitFormat;
}

export function linearWidthOf({ codes }: LinearWeights): LinearWidth {
  return Number(codes.dtype.slice(1)) as LinearWidth;
}

/** Without the rounding, which says nothing of what codes mean, and with its keys in one order. */
function canonical(format: WeightFormat): WeightFormat {
  if (typeof format === 'string') return format;
  const { kind, bits, per } = format;
  return kind === 'table' ? { kind, bits, per, table: format.table } : { kind, bits, per };
}

/** The scales in each row of a matrix, unless a scale spans rows. */
function scalesInRow({ per }: Scheme, shape: readonly number[]): number | undefined {
  if (shape.length !== 2) return undefined;
  if (per === 'row') return 1;
  const count = typeof per === 'object' && 'block' in per ? shape[1] / per.block : NaN;
  return Number.isInteger(count) ? count : undefined;
}

/**
 * Weights in any form, tagged by `kind`. It shares the tensors of `data`. Methods that decode give
 * a new tensor unless the weights are f32, so call them inside a scope.
 */
export class StoredWeights<Kind extends WeightKind = WeightKind> {
  private constructor(
    readonly kind: Kind,
    readonly data: WeightData[Kind],
  ) {}

  /** Refuses what is of none of `kinds`, or has parts that do not belong together. */
  static of<Kind extends WeightKind = WeightKind>(
    weights: Weights | StoredWeights,
    name = 'weights',
    kinds: readonly Kind[] = allKinds as Kind[],
  ): StoredWeights<Kind> {
    const tagged = weights instanceof StoredWeights;
    const kind = tagged ? weights.kind : kindOf(weights);
    if (!kinds.includes(kind as Kind)) {
      const wanted = kinds.map((each) => weightKinds[each].description).join(' or ');
      const given = kind ? weightKinds[kind].description : describeArgument(weights);
      throw badInput(`${name} must be ${wanted}, not ${given}`);
    }
    if (tagged) return weights as StoredWeights<Kind>;
    const stored = new StoredWeights(kind as Kind, weights as WeightData[Kind]);
    if (!(weights instanceof Tensor)) stored.#checkParts(name);
    return stored;
  }

  /** The weights that `layout` describes, from a tensor for each of its parts. */
  static fromParts(
    { kind, settings }: WeightsLayout,
    parts: Record<string, Tensor>,
  ): StoredWeights {
    return StoredWeights.of(parts[''] ?? { ...settings, ...parts }, 'the saved weights', [kind]);
  }

  is<Other extends WeightKind>(kind: Other): this is StoredWeights<Other> {
    return (this.kind as WeightKind) === kind;
  }

  /** The part that has the weights' shape. */
  get main(): Tensor {
    return this.#field(weightKinds[this.kind].parts[0]) as Tensor;
  }

  get device(): Device {
    return this.main.device;
  }

  get shape(): readonly number[] {
    return this.main.shape;
  }

  /** Whether no optimizer can step this form. */
  get frozen(): boolean {
    return weightKinds[this.kind].frozen === true;
  }

  /** What `convertedTo` takes to give this form. For an optimizer's form it is f32. */
  get format(): WeightFormat {
    if (this.is('quantized')) return canonical(this.data.scheme);
    return this.data instanceof Tensor ? (this.data.dtype as FloatType) : 'f32';
  }

  /** Every tensor by name. A plain tensor has the empty name. */
  get parts(): Record<string, Tensor> {
    return this.#fields(weightKinds[this.kind].parts) as Record<string, Tensor>;
  }

  get layout(): WeightsLayout {
    const parts = Object.entries(this.parts).map(([name, { dtype, shape }]) => [
      name,
      { dtype, shape },
    ]);
    const settings = this.#fields(weightKinds[this.kind].settings ?? []);
    return { kind: this.kind, parts: Object.fromEntries(parts), settings };
  }

  /** The f32 values that a model computes with. */
  values(): FloatTensor {
    if (this.is('quantized')) return dequantize(this.data);
    if (this.is('integer')) return compute(lazy(this.data.levels).mul(this.data.scale));
    if (!this.is('linear')) return asF32(this.main, 'weights');
    const { device, shape, length } = this.main;
    return device.scope(() => {
      const y = device.empty(shape);
      const spec = { op: 'linear-decode', length, bits: linearWidthOf(this.data) } as const;
      device.run(spec, { ...this.parts, y });
      return y;
    });
  }

  /** As `values`, but split weights include their correction. */
  masterValues(): FloatTensor {
    if (!this.is('split')) return this.values();
    const { high, correction } = this.data;
    const { device, shape, length } = high;
    const split = splitFormatOfWeights(this.data);
    if (!split) return compute(lazy(high).add(correction ?? 0));
    return device.scope(() => {
      const y = device.empty(shape);
      device.run({ op: 'merge', length, split }, { high, correction, y });
      return y;
    });
  }

  /**
   * The right side of a product with floats, summed over either axis. It is the stored bytes
   * wherever a kernel reads those: f32, bf16, and a matrix of codes with no scales by column.
   */
  operand(): Tensor | QuantizedTensor {
    if (!this.is('quantized')) return this.main.dtype === 'bf16' ? this.main : this.values();
    const { kind, per } = this.data.scheme;
    const readable = this.shape.length === 2 && kind !== 'table' && per !== 'column';
    return readable ? this.data : this.values();
  }

  /** The f32 rows at i32 `indices`. Only those are decoded, unless scales span rows. */
  rows(indices: Tensor): FloatTensor {
    return this.device.scope(() => {
      if (isFloat(this.main.dtype)) return asF32(gather(this.main, indices), 'weights');
      if (!this.is('quantized')) return gather(this.values(), indices);
      const { scheme, codes, scales, offsets } = this.data;
      const width = scalesInRow(scheme, this.shape);
      if (!width) return gather(this.values(), indices);
      const picked = (part: Tensor) => gather(part.reshape([codes.shape[0], width]), indices);
      return dequantize({
        scheme,
        codes: gather(codes, indices),
        scales: picked(scales),
        offsets: offsets && picked(offsets),
      });
    });
  }

  /**
   * These weights themselves if they have that form, and else new ones, rounded to nearest. With
   * each column's `importance`, affine scales that span no rows are fitted to it.
   */
  convertedTo(format: WeightFormat, importance?: Tensor): StoredWeights {
    const same = JSON.stringify(this.format) === JSON.stringify(canonical(format));
    if (same && (this.frozen || this.kind === 'f32')) return this;
    return this.device.scope(() => {
      if (typeof format !== 'string') return StoredWeights.of(this.#quantized(format, importance));
      const values = this.masterValues();
      return StoredWeights.of(format === 'f32' ? values : cast(values, format));
    });
  }

  #quantized(scheme: Scheme, importance?: Tensor): QuantizedTensor {
    const count = scalesInRow(scheme, this.shape);
    if (!count) return quantize(this.masterValues(), scheme);
    // An optimizer's form is decoded whole.
    const source = this.frozen ? this : StoredWeights.of(this.masterValues());
    return inSlabs(this.main, (indices) =>
      importance && scheme.kind === 'affine'
        ? fittedQuantize(source.rows(indices), scheme, this.shape[1] / count, importance)
        : quantize(source.rows(indices), scheme),
    );
  }

  #field(name: string): unknown {
    return name === '' ? this.data : (this.data as unknown as Record<string, unknown>)[name];
  }

  #fields(names: readonly string[]): Record<string, unknown> {
    const entries = names.map((name) => [name, this.#field(name)] as const);
    return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  }

  #checkParts(name: string): void {
    const { device } = this;
    for (const [key, part] of Object.entries(this.parts)) {
      if (part instanceof Tensor && part.device === device) continue;
      throw badInput(`in ${name}, ${key} must be a tensor on the device of the other parts`);
    }
    checkWeightsLayout(name, this.layout);
  }
}
