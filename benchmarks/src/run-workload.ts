// Runs one workload on a user's tensors, and writes what it computes.
import { bytesOf, type DeviceInfo, dispose } from '@lowbit/core';
import { checkNotInput, prepareToWrite } from '@lowbit/io/files';
import { openSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
import { openDevice } from '@lowbit/select';
import type { Catalog } from './config.ts';
import { checkBackendName } from './devices.ts';
import type { Params } from './params.ts';
import { checkKeys, findWorkload } from './plan.ts';
import { needsOf } from './sizing/needs.ts';
import { mapValues } from './tensors.ts';
import { fitFile, readInputs } from './user/fit-inputs.ts';
import { checkTakesTensors } from './user/plain-functions.ts';
import { firstOutputs } from './workers/routes.ts';

export interface RunOptions {
  workload: string;
  input: string;
  output: string;
  backend: string;
  set: Params;
  seed: number;
  threads?: number;
}

export interface RunOutcome {
  info: DeviceInfo;
  shapes: Record<string, readonly number[]>;
  /** Keys that the file's metadata gives another value, and that were not set. They had no effect. */
  unusedMetadata: Record<string, string>;
}

export async function runWorkload(catalog: Catalog, options: RunOptions): Promise<RunOutcome> {
  const { input, output, backend, set, seed, threads } = options;
  const workload = findWorkload(catalog.workloads, options.workload);
  checkTakesTensors(catalog, workload.name);
  checkKeys([workload], Object.keys(set));
  checkBackendName(catalog, backend);
  await checkNotInput(output, [input, catalog.path]);
  const file = await openSafetensors(input);
  await checkNotInput(output, file.files);
  const { params, outputShapes: shapes } = fitFile(workload, set, file.describe, input);
  workload.validate?.(params);
  const { bufferBytes } = await needsOf({ workload: workload.name, params }, catalog.workloads);

  const device = await openDevice(catalog.backends[backend] ?? backend, { threads });
  try {
    // A size past the device's memory shows here, before a large file has been read.
    dispose(bufferBytes.map((bytes) => device.empty([bytes / 4])));
    const inputs = await readInputs(workload, file.read, input);
    await prepareToWrite(output);
    const outputs = await firstOutputs(
      device,
      await workload.prepare(device, { params, inputs, generated: false, seed }),
    );
    const tensors = mapValues(
      shapes,
      (shape, name) => ({ dtype: 'f32', shape, bytes: bytesOf(outputs[name]) }) as const,
    );
    const { backend: ranOn, variant } = device.info;
    await writeSafetensors(output, tensors, {
      workload: workload.name,
      params: JSON.stringify(params),
      seed: String(seed),
      backend: ranOn,
      variant,
    });
  } finally {
    await device.close();
  }
  const unused = Object.entries(file.metadata).filter(
    ([key, value]) => Object.hasOwn(params, key) && !(key in set) && value !== String(params[key]),
  );
  return { info: device.info, shapes, unusedMetadata: Object.fromEntries(unused) };
}
