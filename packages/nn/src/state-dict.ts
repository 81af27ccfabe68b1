// A module's weights and state by name, on the host, apart from any optimizer.
import {
  asF32,
  assign,
  badInput,
  byteLengthOf,
  checkFields,
  checkOptions,
  describeTensor,
  dispose,
  elementCount,
  floatTypes,
  type HostTensor,
  isRecord,
  nearestName,
  sameShape,
  Tensor,
} from '@lowbit/core';
import { checkFlags, checkKind } from '@lowbit/fqt/options';
import { masterWeightsOf } from '@lowbit/optim';
import type { Module } from './module.ts';
import { StateBackup } from './state-backup.ts';
import type { Parameter } from './variable.ts';

export interface ModuleStateDict {
  /** Each parameter under its name, and each tensor of a module's own state as `MODULE/PART`. */
  tensors: Record<string, HostTensor>;
  /** The rest of each module's own state, as plain JSON. */
  counters: Record<string, object>;
}

/** Without `counters`, modules keep their own. A file's `metadata` says nothing of the model. */
export type SavedWeights = Pick<ModuleStateDict, 'tensors'> &
  Partial<ModuleStateDict> & { metadata?: Readonly<Record<string, string>> };

export interface LoadOptions {
  /** False lets names be missing or unknown. Default true. */
  strict?: boolean;
}

/** The names of tensors, and of modules whose counters are on one side alone. */
export interface LoadReport {
  missing: string[];
  unknown: string[];
}

export const prefixed = (owner: string, tensors: Record<string, Tensor>) =>
  Object.entries(tensors).map(
    ([part, tensor]) => [part ? `${owner}/${part}` : owner, tensor] as const,
  );

/** The modules that have state besides their parameters. */
export function statefulModules(model: Module) {
  return [...model.modules()].flatMap(([name, module]) => {
    const state = module.ownState?.();
    return state ? [{ name, module, state }] : [];
  });
}

export async function hostCopyOf(tensor: Tensor): Promise<HostTensor> {
  const { dtype, shape } = tensor;
  return { dtype, shape, bytes: await tensor.readBytes() };
}

export async function stateDictOf(model: Module): Promise<ModuleStateDict> {
  const modules = statefulModules(model);
  const counters = structuredClone(
    Object.fromEntries(modules.map(({ name, state }) => [name, state.counters])),
  );
  // Every read starts now, and a decoded parameter is freed before the next is made.
  const weights = [...model.parameters()].map(([name, { device, weights }]) =>
    device.scope(() => [name, hostCopyOf(masterWeightsOf(weights))] as const),
  );
  const state = modules
    .flatMap(({ name, state }) => prefixed(name, state.tensors))
    .map(([name, tensor]) => [name, hostCopyOf(tensor)] as const);
  const copies = [...weights, ...state].map(async ([name, copy]) => [name, await copy] as const);
  return { tensors: Object.fromEntries(await Promise.all(copies)), counters };
}

const misfit = (reason: string) => badInput(`the state dict does not fit: ${reason}`);

function checkSaved(name: string, saved: HostTensor, own: Parameter | Tensor): void {
  const isTensor = isRecord(saved) && Array.isArray(saved.shape) && ArrayBuffer.isView(saved.bytes);
  checkKind(`the saved ${name}`, saved, isTensor, '{ dtype, shape, bytes }');
  const types: readonly string[] = own instanceof Tensor ? [own.dtype] : floatTypes;
  if (!types.includes(saved.dtype) || !sameShape(saved.shape, own.shape)) {
    const wanted = `${types.join(' or ')} [${own.shape.join(', ')}]`;
    throw misfit(`${name} is ${describeTensor(saved)}, not ${wanted}`);
  }
  if (saved.bytes.byteLength !== byteLengthOf(saved.dtype, elementCount(own.shape)))
    throw misfit(`${name} has the wrong byte length`);
}

function compared(own: readonly string[], saved: readonly string[]): LoadReport {
  const [ours, theirs] = [new Set(own), new Set(saved)];
  return {
    missing: own.filter((name) => !theirs.has(name)),
    unknown: saved.filter((name) => !ours.has(name)),
  };
}

function checkSameNames(kind: string, { missing, unknown }: LoadReport): void {
  const listed = ([first, ...rest]: string[]) =>
    `${kind} ${JSON.stringify(first)}${rest.length > 0 ? ` and ${rest.length} more` : ''}`;
  if (unknown.length > 0) {
    const advice =
      missing.length > 0
        ? `; the nearest that it lacks is ${nearestName(unknown[0], missing)}`
        : '';
    throw misfit(`the model has no place for ${listed(unknown)}${advice}`);
  }
  if (missing.length > 0) throw misfit(`it lacks ${listed(missing)}`);
}

function loadWeights(parameter: Parameter, saved: HostTensor): void {
  const { device, weights } = parameter;
  const values = () => asF32(device.upload(saved), 'the saved weights');
  if (!(weights instanceof Tensor)) parameter.store(values);
  else if (saved.dtype === 'f32') weights.writeBytes(saved.bytes);
  else device.scope(() => assign(weights, values()));
}

export function loadStateDictInto(
  model: Module,
  saved: SavedWeights,
  options: LoadOptions = {},
): LoadReport {
  checkFields('loadStateDict', saved, ['tensors', 'counters', 'metadata']);
  checkOptions('loadStateDict', options, ['strict']);
  const { strict = true } = options;
  checkFlags({ strict });
  const { tensors, counters } = saved;
  const isByName = (value: unknown) => isRecord(value) && !(value instanceof Map);
  checkKind('tensors', tensors, isByName(tensors), 'an object of tensors by name');
  checkKind('counters', counters, counters === undefined || isByName(counters), 'an object');
  const [parameters, modules] = [model.parameters(), statefulModules(model)];
  const own = new Map<string, Parameter | Tensor>([
    ...parameters,
    ...modules.flatMap(({ name, state }) => prefixed(name, state.tensors)),
  ]);
  const moduleNames = modules.map(({ name }) => name);
  const ofTensors = compared([...own.keys()], Object.keys(tensors));
  const ofCounters = compared(moduleNames, counters ? Object.keys(counters) : moduleNames);
  if (strict) {
    checkSameNames('the tensor', ofTensors);
    checkSameNames('the state of the module', ofCounters);
  }
  const has = (name: string) => Object.hasOwn(tensors, name);
  for (const [name, target] of own) if (has(name)) checkSaved(name, tensors[name], target);
  const loads = modules.flatMap(({ name, module, state }) => {
    const names = prefixed(name, state.tensors).map(([full]) => full);
    const counted = counters !== undefined && Object.hasOwn(counters, name);
    if (!names.some(has) && (names.length > 0 || !counted)) return [];
    const lacking = names.find((full) => !has(full));
    if (lacking) throw misfit(`a module's state loads whole, but it lacks ${lacking}`);
    if (counted && !isRecord(counters[name])) throw misfit(`the counters of ${name} are no object`);
    const parts = Object.keys(state.tensors).map((part, index) => [part, tensors[names[index]]]);
    const loaded = {
      tensors: Object.fromEntries(parts) as Record<string, HostTensor>,
      counters: counted ? counters[name] : state.counters,
    };
    module.checkOwnState?.(loaded);
    return [{ module, loaded }];
  });
  // A module may refuse half-way, and is put back.
  const backup = new StateBackup(loads.map(({ module }) => module));
  try {
    backup.guard(() => loads.forEach(({ module, loaded }) => module.loadOwnState?.(loaded)));
  } finally {
    dispose(backup.copies);
  }
  for (const [name, parameter] of parameters) if (has(name)) loadWeights(parameter, tensors[name]);
  return {
    missing: [...ofTensors.missing, ...ofCounters.missing],
    unknown: [...ofTensors.unknown, ...ofCounters.unknown],
  };
}
