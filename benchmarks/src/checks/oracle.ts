// Computes the expected values of a check: on the reference if that takes seconds, and otherwise on
// wasm, which the conformance suite tests against the reference.
import {
  type Backend,
  decodeValues,
  type Device,
  type Driver,
  type DriverKernel,
  type DType,
  elementCount,
  fromF16,
  type KernelTable,
  LowbitError,
  operandsOf,
  type OpName,
  type Scalars,
  type SpecOf,
} from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { portableBackends } from '@lowbit/select/backends';
import { sum } from '../tensors.ts';
import type { Inputs, Outputs } from '../workload.ts';
import { onBackend, onReference, type Work } from './on-reference.ts';

/** How many input values the reference can process in a few seconds. */
const referenceBudget = 18 * 2 ** 20;

export function areLarge(inputs: Inputs): boolean {
  return sum(Object.values(inputs).map(({ shape }) => elementCount(shape))) > referenceBudget;
}

/** Undefined where WebAssembly is missing, or its 4 GiB are too few. */
async function tryWasm<T>(use: (backend: Backend) => Promise<T>): Promise<T | undefined> {
  try {
    return await use(portableBackends.wasm);
  } catch (error) {
    const limits = ['out-of-memory', 'unavailable', 'unsupported'];
    if (error instanceof LowbitError && limits.includes(error.code)) return undefined;
    throw error;
  }
}

/** The whole of a result of which the reference can afford only samples, if wasm has room for it. */
export function onWasm(work: Work): Promise<Outputs | undefined> {
  return tryWasm((backend) => onBackend(backend, work));
}

/** On wasm if the work is `large` and fits there, and else on the reference with `kernels`. */
export async function onOracle(
  large: boolean,
  work: Work,
  kernels?: KernelTable<Uint8Array>,
): Promise<Outputs> {
  return (large ? await onWasm(work) : undefined) ?? onReference(work, kernels);
}

/** A launch of a kernel that was recorded in place of being run. */
export interface Launch<Spec> {
  spec: Spec;
  operands: Record<string, ArrayLike<number>>;
  scalars: Scalars;
}

/** Shares the memory of `bytes` where it can. */
function valuesIn(bytes: Uint8Array, dtype: DType, length: number): ArrayLike<number> {
  if (dtype === 'f32') return new Float32Array(bytes.buffer, bytes.byteOffset, length);
  if (dtype === 'i8') return new Int8Array(bytes.buffer, bytes.byteOffset, length);
  if (dtype !== 'f16' || length < 2 ** 20) return decodeValues(dtype, bytes, length);
  const table = Float32Array.from({ length: 2 ** 16 }, (_, bits) => fromF16(bits));
  const [halves, values] = [
    new Uint16Array(bytes.buffer, bytes.byteOffset, length),
    new Float32Array(length),
  ];
  for (let i = 0; i < length; i++) values[i] = table[halves[i]];
  return values;
}

/** The launches of one kernel that a method makes, with the operands that the oracle gives it. */
export async function launchesOf<Op extends OpName>(
  op: Op,
  large: boolean,
  work: (device: Device) => unknown,
): Promise<Launch<SpecOf<Op>>[]> {
  const recordOn = async (backend: Backend) => {
    const launches: Promise<Launch<SpecOf<Op>>>[] = [];
    const recorder = (driver: Driver, spec: SpecOf<Op>): DriverKernel => ({
      launch(regions, scalars) {
        const reads = Object.entries(operandsOf(spec))
          .filter(([, { access }]) => access !== 'write')
          .map(async ([name, { dtype, length }]) => {
            return [name, valuesIn(await driver.read(regions[name]), dtype, length)] as const;
          });
        const launch = Promise.all(reads).then((operands) => {
          return { spec, operands: Object.fromEntries(operands), scalars };
        });
        launches.push(launch);
      },
    });
    await onBackend(
      backend,
      async (device) => {
        try {
          work(device);
        } finally {
          await Promise.all(launches);
        }
        return {};
      },
      (driver) => ({ [op]: (spec: SpecOf<Op>) => recorder(driver, spec) }),
    );
    return Promise.all(launches);
  };
  return (large ? await tryWasm(recordOn) : undefined) ?? recordOn(reference);
}
