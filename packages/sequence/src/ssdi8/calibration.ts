// The stored form of a calibration: named tensors and text, as a safetensors file holds them.
import {
  badInput,
  byteLengthOf,
  bytesOf,
  decodeValues,
  describeTensor,
  type DType,
  elementCount,
  type HostTensor,
  randomBits,
} from '@lowbit/core';

/**
 * What calibrating measured, in the form that `writeSafetensors` takes, so that it can be saved.
 */
export interface Calibration {
  readonly tensors: Readonly<Record<string, HostTensor>>;
  readonly metadata: Readonly<Record<string, string>>;
}

export type Settings = Readonly<Record<string, string | number>>;

const version = 1;

export function checksum(bytes: Uint8Array): string {
  return bytes.reduce((hash, byte) => randomBits(hash, 1, byte), 0).toString(16);
}

export function hostFloats(values: Float32Array, shape = [values.length]): HostTensor {
  return { dtype: 'f32', shape, bytes: bytesOf(values) };
}

export function writeCalibration(
  format: string,
  settings: Settings,
  tensors: Calibration['tensors'],
): Calibration {
  const sums = Object.entries(tensors).map(([name, { bytes }]) => [
    `checksum.${name}`,
    checksum(bytes),
  ]);
  const entries = [...Object.entries({ format, version, ...settings }), ...sums];
  return {
    tensors,
    metadata: Object.fromEntries(entries.map(([key, value]) => [key, `${value}`])),
  };
}

/** Reads a calibration, and refuses by name whatever is missing, damaged or made for another layer. */
export class CalibrationReader {
  constructor(
    private readonly calibration: Calibration,
    format: string,
  ) {
    if (!calibration?.tensors || !calibration.metadata) {
      throw badInput('a calibration is an object with tensors and metadata');
    }
    this.expect({ format, version });
  }

  expect(settings: Settings): void {
    for (const [key, wanted] of Object.entries(settings)) this.choice(key, [wanted]);
  }

  /** A key with a `fallback` may be absent. */
  choice<Choice extends string | number>(
    key: string,
    choices: readonly Choice[],
    fallback?: string,
  ): Choice {
    const found: string | undefined = this.calibration.metadata[key] ?? fallback;
    const chosen = choices.find((choice) => `${choice}` === found);
    if (chosen !== undefined) return chosen;
    const given = found === undefined ? 'missing' : JSON.stringify(`${found}`.slice(0, 80));
    throw badInput(
      `the calibration does not fit: its ${key} is ${given}, not ${choices.join(' or ')}`,
    );
  }

  tensor(name: string, dtype: DType, shape: readonly number[]): HostTensor {
    const { tensors, metadata } = this.calibration;
    if (!Object.hasOwn(tensors, name)) throw badInput(`the calibration lacks the tensor ${name}`);
    const tensor = tensors[name];
    if (!Array.isArray(tensor?.shape) || !(tensor.bytes instanceof Uint8Array)) {
      throw badInput(`${name} of the calibration must be a host tensor { dtype, shape, bytes }`);
    }
    const [found, wanted] = [tensor, { dtype, shape }].map(describeTensor);
    if (found !== wanted) {
      throw badInput(`the calibration does not fit: its ${name} is ${found}, not ${wanted}`);
    }
    const whole = tensor.bytes.length === byteLengthOf(dtype, elementCount(shape));
    if (!whole || checksum(tensor.bytes) !== metadata[`checksum.${name}`]) {
      throw badInput(`the calibration is damaged: ${name} does not match its checksum`);
    }
    return tensor;
  }

  floats(name: string, shape: readonly number[]): Float32Array {
    const { bytes } = this.tensor(name, 'f32', shape);
    return decodeValues('f32', bytes, elementCount(shape)) as Float32Array;
  }
}
