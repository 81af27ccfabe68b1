import { asF32, badInput, checkTensor, describeTensor, type Device, Tensor } from '@lowbit/core';

/** A size, or the name of an axis that may have any. */
export type Axis = number | string;

/** `x` as f32, if it has this shape. It may give a copy, so call it inside a scope. */
export function floatsOfShape(name: string, x: Tensor, axes: readonly Axis[]): Tensor {
  if (!(x instanceof Tensor)) throw badInput(`${name} must be a tensor [${axes.join(', ')}]`);
  const fits = (axis: Axis, index: number) => typeof axis === 'string' || axis === x.shape[index];
  if (x.shape.length !== axes.length || !axes.every(fits)) {
    throw badInput(`${name} must be [${axes.join(', ')}], not ${describeTensor(x)}`);
  }
  return asF32(x, name);
}

/** The same for `x` with any axes before these. */
export function floatsEndingIn(name: string, x: Tensor, axes: readonly Axis[]): Tensor {
  checkTensor(name, x);
  return floatsOfShape(name, x, [...x.shape.slice(0, -axes.length), ...axes]);
}

/** The same for `x` that must be on `device`, whose scope would not free a copy made elsewhere. */
export function floatsOn(device: Device, name: string, x: Tensor, axes: readonly Axis[]): Tensor {
  if (x instanceof Tensor && x.device !== device) throw badInput(`${name} is on another device`);
  return floatsOfShape(name, x, axes);
}

export function checkSamples(samples: readonly unknown[]): void {
  if (!Array.isArray(samples) || samples.length === 0)
    throw badInput('calibration needs a list of one or more samples');
}

/** Reads a measurement of the samples, and disposes it. */
export async function readMeasured(x: Tensor): Promise<Float32Array> {
  const values = await x.read().finally(() => x.dispose());
  if (!values.every(Number.isFinite)) throw badInput('the samples lead to NaN or infinity');
  return values as Float32Array;
}
