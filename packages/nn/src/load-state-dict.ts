// Puts saved tensors into a module, from memory or one at a time from a file.
import {
  assign,
  byteLengthOf,
  checkFields,
  checkOptions,
  dispose,
  elementCount,
  type HostTensor,
  isRecord,
  StoredWeights,
  type TensorLayout,
} from '@lowbit/core';
import { checkFlags, checkKind } from '@lowbit/fqt/options';
import { type Group, type LoadPlan, type LoadReport, misfit, planLoad } from './load-plan.ts';
import type { Module } from './module.ts';
import { StateBackup } from './state-backup.ts';
import { type ModuleStateDict, partName } from './state-dict.ts';

export type { LoadReport };

/** Without `metadata`, parameters must be floats, and modules keep their own counters. */
export interface SavedWeights extends Pick<ModuleStateDict, 'tensors'> {
  metadata?: Readonly<Record<string, string>>;
}

/** Tensors that are read on demand. Wrap what `openSafetensors` gives to rename or reshape them. */
export interface WeightsSource {
  readonly entries: { keys(): Iterable<string> };
  readonly metadata?: Readonly<Record<string, string>>;
  describe(name: string): TensorLayout;
  read(name: string): Promise<HostTensor>;
}

export interface LoadOptions {
  /** False lets names be missing or unknown. Default true. */
  strict?: boolean;
  /** Parameters take the form in which they were saved. By default they keep their own. */
  assign?: boolean;
}

type Parts = Record<string, HostTensor>;

const isByName = (value: unknown) => isRecord(value) && !(value instanceof Map);

function checkedOptions(subject: string, options: LoadOptions, metadata: unknown) {
  checkOptions(subject, options, ['strict', 'assign']);
  const { strict = true, assign = false } = options;
  checkFlags({ strict, assign });
  checkKind('metadata', metadata, isByName(metadata), 'an object of strings');
  return { strict, asSaved: assign };
}

function checkedTensor(name: string, saved: HostTensor): HostTensor {
  const isTensor = isRecord(saved) && Array.isArray(saved.shape) && ArrayBuffer.isView(saved.bytes);
  checkKind(`the saved ${name}`, saved, isTensor, '{ dtype, shape, bytes }');
  return saved;
}

function partsOf({ name, parts }: Group, tensorAt: (name: string) => HostTensor): Parts {
  const entries = Object.entries(parts).map(([part, { dtype, shape }]) => {
    const full = partName(name, part);
    const { bytes } = checkedTensor(full, tensorAt(full));
    if (bytes.byteLength !== byteLengthOf(dtype, elementCount(shape)))
      throw misfit(`${full} has the wrong byte length`);
    return [part, { dtype, shape, bytes }] as const;
  });
  return Object.fromEntries(entries);
}

/** If a module refuses its state, all are put back. */
function loadModules(modules: LoadPlan['modules'], parts: readonly Parts[]): void {
  const loads = modules.map(({ module, counters }, at) => ({
    module,
    state: { tensors: parts[at], counters },
  }));
  for (const { module, state } of loads) module.checkOwnState?.(state);
  const backup = new StateBackup(loads.map(({ module }) => module));
  try {
    backup.guard(() => loads.forEach(({ module, state }) => module.loadOwnState?.(state)));
  } finally {
    dispose(backup.copies);
  }
}

/** Weights of the saved form, and f32 ones, are overwritten in place, so a trainer goes on. */
function loadParameter(
  { parameter, layout }: LoadPlan['parameters'][number],
  parts: Parts,
  asSaved: boolean,
): void {
  const { device, format } = parameter;
  const own = parameter.loaded ? parameter.stored : undefined;
  if (own && JSON.stringify(own.layout) === JSON.stringify(layout)) {
    for (const [part, tensor] of Object.entries(own.parts)) tensor.writeBytes(parts[part].bytes);
    return;
  }
  const uploaded = () => {
    const tensors = Object.entries(parts).map(([part, host]) => [part, device.upload(host)]);
    return StoredWeights.fromParts(layout, Object.fromEntries(tensors));
  };
  if (asSaved) parameter.replace(uploaded);
  else if (own?.is('f32')) device.scope(() => assign(own.data, uploaded().masterValues()));
  else parameter.replace(() => uploaded().convertedTo(format));
}

export function loadStateDictInto(
  model: Module,
  saved: SavedWeights,
  options: LoadOptions = {},
): LoadReport {
  checkFields('loadStateDict', saved, ['tensors', 'metadata']);
  const { tensors, metadata = {} } = saved;
  const { strict, asSaved } = checkedOptions('loadStateDict', options, metadata);
  checkKind('tensors', tensors, isByName(tensors), 'an object of tensors by name');
  const describe = (name: string) => checkedTensor(name, tensors[name]);
  const plan = planLoad(
    model,
    { names: new Set(Object.keys(tensors)), metadata, describe },
    strict,
  );
  const [ofModules, ofParameters] = [plan.modules, plan.parameters].map((groups) =>
    groups.map((group) => partsOf(group, describe)),
  );
  loadModules(plan.modules, ofModules);
  plan.parameters.forEach((each, at) => loadParameter(each, ofParameters[at], asSaved));
  return plan.report;
}

export async function loadFromSource(
  model: Module,
  file: WeightsSource,
  options: LoadOptions = {},
): Promise<LoadReport> {
  const methods = [file?.entries?.keys, file?.describe, file?.read];
  const isSource = methods.every((method) => typeof method === 'function');
  checkKind('the file', file, isSource, 'the awaited result of openSafetensors');
  const { metadata = {} } = file;
  const { strict, asSaved } = checkedOptions('loadFrom', options, metadata);
  const describe = (name: string) => file.describe(name);
  const plan = planLoad(model, { names: new Set(file.entries.keys()), metadata, describe }, strict);
  const read = async (group: Group) => {
    const names = Object.keys(group.parts).map((part) => partName(group.name, part));
    const tensors = await Promise.all(names.map((name) => file.read(name)));
    return partsOf(group, (name) => tensors[names.indexOf(name)]);
  };
  const ofModules: Parts[] = [];
  for (const group of plan.modules) ofModules.push(await read(group));
  loadModules(plan.modules, ofModules);
  for (const each of plan.parameters) {
    loadParameter(each, await read(each), asSaved);
    // A GPU's queue would otherwise hold every upload until the end.
    await each.parameter.device.finish();
  }
  return plan.report;
}
