// The paper's baseline, HAD: x, B and C are rounded to 8 bits with one static scale each, and a
// float scan reads them.
import { compute, type Device, lazy, reduce, type Tensor } from '@lowbit/core';
import { readMeasured } from '../checks.ts';
import { type Calibration, type CalibrationReader, hostFloats } from './calibration.ts';
import { scaleFor } from './scales.ts';
import type { SsdInputs } from './ssd.ts';
import { saturateToInt8 } from './stages.ts';

const inputNames = ['x', 'b', 'c'] as const;
type InputName = (typeof inputNames)[number];
export type InputScales = Record<InputName, Tensor>;

const perInput = (valueOf: (name: InputName) => Tensor) =>
  Object.fromEntries(inputNames.map((name) => [name, valueOf(name)])) as InputScales;

/** The largest magnitudes that float runs have shown. */
export class InputRanges {
  readonly #largest = { x: 0, b: 0, c: 0 };

  async raise(inputs: SsdInputs): Promise<void> {
    for (const name of inputNames) {
      const [largest] = await readMeasured(reduce('max', lazy(inputs[name]).abs()));
      this.#largest[name] = Math.max(this.#largest[name], largest);
    }
  }

  tensors(prefix: string): Calibration['tensors'] {
    const scaleOf = (name: InputName) => hostFloats(Float32Array.of(scaleFor(this.#largest[name])));
    return Object.fromEntries(inputNames.map((name) => [prefix + name, scaleOf(name)]));
  }
}

export const readInputScales = (reader: CalibrationReader, prefix: string, device: Device) =>
  perInput((name) => device.upload(reader.tensor(prefix + name, 'f32', [1])));

/** Call it inside a scope. */
export function roundedInputs(inputs: SsdInputs, scales: InputScales): SsdInputs {
  const rounded = (name: InputName) => {
    const values = lazy(inputs[name]);
    // Codes cannot hold NaN or infinity, so such a value is added back as NaN.
    return compute(
      lazy(saturateToInt8(values.div(scales[name]))).mulAdd(scales[name], values.mul(0)),
    );
  };
  return { ...inputs, ...perInput(rounded) };
}
