// Host-side helpers for the inputs and outputs of workloads.
import {
  asF32,
  bytesOf,
  decodeValues,
  type Device,
  elementCount,
  type FloatTensor,
  type HostTensor,
  normalValues,
  type Tensor,
} from '@lowbit/core';
import type { Params } from './params.ts';
import type { Inputs, Outputs, TensorAxes, Workload } from './workload.ts';

export function f32Tensor(values: Float32Array, shape: readonly number[]): HostTensor {
  return { dtype: 'f32', shape, bytes: bytesOf(values) };
}

/** The values of a tensor. It may share their memory, so do not change them. */
export function floatsOf({ dtype, shape, bytes }: HostTensor): Float32Array {
  const length = elementCount(shape);
  if (dtype === 'f32' && bytes.byteOffset % 4 === 0) {
    return new Float32Array(bytes.buffer, bytes.byteOffset, length);
  }
  return new Float32Array(decodeValues(dtype, bytes, length));
}

/** Copies a float or i8 tensor to a device as f32. */
export function uploadF32(device: Device, tensor: HostTensor): FloatTensor {
  if (tensor.dtype === 'i8') return device.tensor(floatsOf(tensor), tensor.shape);
  return device.scope(() => asF32(device.upload(tensor), 'an input'));
}

export function mapValues<From, To>(
  record: Readonly<Record<string, From>>,
  convert: (value: From, key: string, index: number) => To,
): Record<string, To> {
  return Object.fromEntries(
    Object.entries(record).map(([key, value], index) => [key, convert(value, key, index)]),
  );
}

/** All reads are queued before this returns. */
export async function readOutputs(tensors: Readonly<Record<string, Tensor>>): Promise<Outputs> {
  const read = await Promise.all(Object.values(tensors).map((tensor) => tensor.read()));
  return mapValues(tensors, (_tensor, _name, index) => {
    const values = read[index];
    return values instanceof Float32Array ? values : new Float32Array(values);
  });
}

export const keyOfAxis = (axis: string) => axis.replace(/^\.\.\./, '');

export function shapesOf(axes: TensorAxes, params: Params): Record<string, number[]> {
  return mapValues(axes, (keys) => keys.map((axis) => Number(params[keyOfAxis(axis)] ?? axis)));
}

/** The size of each tensor, as f32. */
export function f32Bytes(params: Params, ...tensors: TensorAxes[]): number[] {
  return tensors
    .flatMap((axes) => Object.values(shapesOf(axes, params)))
    .map((shape) => 4 * elementCount(shape));
}

export const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0);

/** Fills `target` with copies of `pattern`. */
export function fillRepeating(target: Float32Array, pattern: Float32Array): void {
  for (let start = 0; start < target.length; start += pattern.length) {
    target.set(pattern.subarray(0, target.length - start), start);
  }
}

/** A prime, so that no row, block or tile lines up with the period. */
const normalPeriod = 65_521;

/** Seeded normal values. Long tensors repeat them with a prime period, which is quick to make. */
export function normalTensor(shape: readonly number[], stream: number): HostTensor {
  const values = new Float32Array(elementCount(shape));
  fillRepeating(values, normalValues(Math.min(values.length, normalPeriod), { seed: 0, stream }));
  return f32Tensor(values, shape);
}

export function normalInputs(axes: TensorAxes, params: Params): Inputs {
  return mapValues(shapesOf(axes, params), (shape, _, index) => normalTensor(shape, index));
}

export function generateInputs(workload: Workload, params: Params): Inputs {
  return workload.generate?.(params) ?? normalInputs(workload.inputs, params);
}
