// Finds the kernels and memory that a case needs, by tracing it on a device that computes nothing.
import {
  Device,
  type Driver,
  elementCount,
  type KernelSpec,
  LowbitError,
  tracingDriver,
} from '@lowbit/core';
import type { Params } from '../params.ts';
import { f32Bytes, mapValues, shapesOf, sum } from '../tensors.ts';
import type { Workload } from '../workload.ts';

export interface Needs {
  kernels: KernelSpec[];
  /** The size of each buffer on the device. */
  bufferBytes: number[];
  /** Ordinary memory for the inputs, the outputs and their check. */
  hostBytes: number;
}

function recordingDriver({ kernels, bufferBytes }: Needs): Driver {
  return {
    ...tracingDriver((spec) => kernels.push(spec)),
    alloc: (bytes) => bufferBytes.push(bytes),
  };
}

export function hostBytesOf({ inputs, outputs }: Workload, params: Params): number {
  return sum(f32Bytes(params, inputs, outputs, outputs));
}

/** Memory that is never written costs nothing. */
function zeros(name: string, shape: readonly number[]) {
  const bytes = 4 * elementCount(shape);
  try {
    return { dtype: 'f32', shape, bytes: new Uint8Array(bytes) } as const;
  } catch (cause) {
    throw new LowbitError(
      'out-of-memory',
      `${name} needs ${bytes} bytes, more than one array can hold`,
      { cause },
    );
  }
}

/** Throws if a kernel's contract refuses the case. */
export async function survey(workload: Workload, params: Params): Promise<Needs> {
  const needs: Needs = { kernels: [], bufferBytes: [], hostBytes: hostBytesOf(workload, params) };
  const device = await Device.open({
    name: 'survey',
    open: () => Promise.resolve(recordingDriver(needs)),
  });
  const inputs = mapValues(shapesOf(workload.inputs, params), (shape, name) => zeros(name, shape));
  const prepared = await workload.prepare(device, { params, inputs, generated: true, seed: 0 });
  prepared.outputs?.();
  device.scope(() => void prepared.run());
  return needs;
}
