import {
  type Backend,
  decodeValues,
  Device,
  type DriverKernel,
  type KernelTable,
  operandsOf,
  type OpName,
  type Scalars,
  type SpecOf,
  type Tensor,
  type Values,
} from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { readOutputs } from '../tensors.ts';
import type { Outputs } from '../workload.ts';

/**
 * Runs a method on the reference backend, and reads the tensors that it returns. `kernels` stand in
 * for those that are too slow at the timed shape.
 */
export async function onReference(
  work: (device: Device) => Record<string, Tensor> | Promise<Record<string, Tensor>>,
  kernels: KernelTable<Uint8Array> = {},
): Promise<Outputs> {
  const backend: Backend = {
    name: reference.name,
    async open(options) {
      const driver = await reference.open(options);
      return { ...driver, kernels: { ...driver.kernels, ...(kernels as KernelTable) } };
    },
  };
  const device = await Device.open(backend);
  try {
    return await readOutputs(await work(device));
  } finally {
    await device.close();
  }
}

/** A launch of a kernel that was recorded in place of being run. */
export interface Launch<Spec> {
  spec: Spec;
  operands: Record<string, Values>;
  scalars: Scalars;
}

/** The launches of one kernel that a method makes, with the operands that the reference gives it. */
export async function launchesOf<Op extends OpName>(
  op: Op,
  work: (device: Device) => unknown,
): Promise<Launch<SpecOf<Op>>[]> {
  const launches: Launch<SpecOf<Op>>[] = [];
  const record = (spec: SpecOf<Op>): DriverKernel<Uint8Array> => ({
    launch(regions, scalars) {
      const operands: Record<string, Values> = {};
      for (const [name, { dtype, length, access }] of Object.entries(operandsOf(spec))) {
        const { buffer, byteOffset } = regions[name];
        if (access !== 'write')
          operands[name] = decodeValues(dtype, buffer.subarray(byteOffset), length);
      }
      launches.push({ spec, operands, scalars });
    },
  });
  await onReference((device) => (work(device), {}), { [op]: record });
  return launches;
}
