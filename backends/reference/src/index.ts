import {
  type Backend,
  decodeValues,
  type Driver,
  type DriverKernel,
  encodeValues,
  type KernelSpec,
  type KernelTable,
  LowbitError,
  operandsOf,
  type Region,
  type Values,
} from '@lowbit/core';
import { evaluate, evaluators } from './evaluate.ts';

function bytesAt({ buffer, byteOffset, byteLength }: Region<Uint8Array>): Uint8Array {
  return buffer.subarray(byteOffset, byteOffset + byteLength);
}

function prepare(spec: KernelSpec): DriverKernel<Uint8Array> {
  const operands = operandsOf(spec);
  return {
    launch(regions, scalars) {
      const inputs: Record<string, Values> = {};
      for (const [name, { dtype, length, access }] of Object.entries(operands)) {
        if (access !== 'write') inputs[name] = decodeValues(dtype, bytesAt(regions[name]), length);
      }
      for (const [name, values] of Object.entries(evaluate(spec, inputs, scalars))) {
        bytesAt(regions[name]).set(encodeValues(operands[name].dtype, values));
      }
    },
  };
}

const driver: Driver<Uint8Array> = {
  info: {
    backend: 'reference',
    name: 'scalar JavaScript',
    variant: 'scalar',
    kind: 'hardware',
    threads: 1,
    maxTensorBytes: 2 ** 30,
    details: {},
  },
  kernels: Object.fromEntries(
    Object.keys(evaluators).map((op) => [op, prepare]),
  ) as KernelTable<Uint8Array>,
  alloc(bytes) {
    try {
      return new Uint8Array(bytes);
    } catch (cause) {
      throw new LowbitError('out-of-memory', `reference cannot allocate ${bytes} bytes`, { cause });
    }
  },
  free: () => undefined,
  write: (region, bytes) => bytesAt(region).set(bytes),
  clear: (region) => bytesAt(region).fill(0),
  read: (region) => Promise.resolve(bytesAt(region).slice()),
  finish: () => Promise.resolve(),
  close: () => Promise.resolve(),
};

/** The oracle: plain scalar code that sums in f64, and is never tuned. */
export const reference: Backend = { name: 'reference', open: () => Promise.resolve(driver) };
