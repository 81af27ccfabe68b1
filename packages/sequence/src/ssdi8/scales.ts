// The static scales of the 8-bit scan, on the host.
import { checkChoice, elementCount, type SsdSpec } from '@lowbit/core';
import { type Calibration, type CalibrationReader, hostFloats } from './calibration.ts';

/** In the kernel's order. `cb` is C times B, and `x` is X times its weight in the next state. */
export const scaleNames = ['b', 'c', 'cb', 'x', 'state'] as const;
export type ScaleName = (typeof scaleNames)[number];
export type PerScale<Value> = Record<ScaleName, Value>;

export type LayerSizes = Pick<SsdSpec, 'heads' | 'headDim' | 'groups' | 'stateDim' | 'chunk'>;

/** Along which axes the scales of `x` and `state` vary. With `none`, B and C have one scale too. */
const scaleAxesChoices = ['head-channel', 'head', 'channel', 'none'] as const;
export type ScaleAxes = (typeof scaleAxesChoices)[number];

export function perScale<Value>(valueOf: (name: ScaleName) => Value): PerScale<Value> {
  return Object.fromEntries(scaleNames.map((name) => [name, valueOf(name)])) as PerScale<Value>;
}

export const isPerChannel = (name: ScaleName) => name === 'x' || name === 'state';

export function scaleShape(name: ScaleName, { heads, headDim, groups }: LayerSizes): number[] {
  return isPerChannel(name) ? [heads, headDim] : [groups];
}

export const scaleFor = (largest: number) => Math.max(largest / 127, 1e-8);

/** The largest magnitudes that float runs have shown. */
export class Ranges {
  readonly #largest: PerScale<Float32Array>;

  constructor(
    private readonly sizes: LayerSizes,
    private readonly axes: ScaleAxes = 'head-channel',
  ) {
    checkChoice('scaleAxes', axes, scaleAxesChoices);
    this.#largest = perScale((name) => new Float32Array(elementCount(scaleShape(name, sizes))));
  }

  raise(name: ScaleName, magnitudes: Float32Array): void {
    for (const [index, magnitude] of magnitudes.entries()) {
      const pool = this.#poolOf(name, index);
      this.#largest[name][pool] = Math.max(this.#largest[name][pool], magnitude);
    }
  }

  scales(): PerScale<Float32Array> {
    return perScale((name) =>
      this.#largest[name].map((_, index, all) => scaleFor(all[this.#poolOf(name, index)])),
    );
  }

  #poolOf(name: ScaleName, index: number): number {
    if (this.axes === 'none') return 0;
    if (this.axes === 'head-channel' || !isPerChannel(name)) return index;
    const { headDim } = this.sizes;
    return this.axes === 'head' ? Math.floor(index / headDim) : index % headDim;
  }
}

export function scaleTensors(
  scales: PerScale<Float32Array>,
  sizes: LayerSizes,
  prefix = '',
): Calibration['tensors'] {
  return Object.fromEntries(
    scaleNames.map((name) => [prefix + name, hostFloats(scales[name], scaleShape(name, sizes))]),
  );
}

export function readScales(reader: CalibrationReader, sizes: LayerSizes, prefix = '') {
  return perScale((name) => reader.floats(prefix + name, scaleShape(name, sizes)));
}
