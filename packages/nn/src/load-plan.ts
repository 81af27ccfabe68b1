// Matches saved tensors with a model by their names, types and shapes, before any bytes are read.
import {
  badInput,
  checkWeightsLayout,
  describeTensor,
  isFloat,
  isRecord,
  nearestName,
  sameShape,
  type TensorLayout,
  type WeightsLayout,
} from '@lowbit/core';
import { storedLayout } from './checkpoint-format.ts';
import type { Module } from './module.ts';
import { metadataKeys, partName, prefixed, statefulModules } from './state-dict.ts';
import type { Parameter } from './variable.ts';

export interface SavedIndex {
  readonly names: ReadonlySet<string>;
  readonly metadata: Readonly<Record<string, string>>;
  describe(name: string): TensorLayout;
}

/** The names of tensors, and of modules whose counters are on one side alone. */
export interface LoadReport {
  missing: string[];
  unknown: string[];
}

/** The saved tensors `name/part`, with their true types and shapes. */
export interface Group {
  readonly name: string;
  readonly parts: WeightsLayout['parts'];
}

export interface LoadPlan {
  report: LoadReport;
  parameters: (Group & { parameter: Parameter; layout: WeightsLayout })[];
  modules: (Group & { module: Module; counters: object })[];
}

export const misfit = (reason: string) => badInput(`the state dict does not fit: ${reason}`);

function jsonAt({ metadata }: SavedIndex, key: string): Map<string, unknown> | undefined {
  if (metadata[key] === undefined) return undefined;
  try {
    const value: unknown = JSON.parse(metadata[key]);
    if (isRecord(value)) return new Map(Object.entries(value));
  } catch {
    // Refused below.
  }
  throw misfit(`its metadata ${key} is no JSON object`);
}

function compared(own: readonly string[], saved: Iterable<string>): LoadReport {
  const [ours, theirs] = [new Set(own), new Set(saved)];
  return {
    missing: own.filter((name) => !theirs.has(name)),
    unknown: [...theirs].filter((name) => !ours.has(name)),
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

const namesOf = ({ name, parts }: Group) => Object.keys(parts).map((part) => partName(name, part));

function checkWhole(index: SavedIndex, { name, parts }: Group): void {
  for (const [full, part] of prefixed(name, parts)) {
    if (!index.names.has(full))
      throw misfit(`the parts of ${name || 'the module'} load together, but it lacks ${full}`);
    const [saved, wanted] = [index.describe(full), storedLayout(part)].map(describeTensor);
    if (saved !== wanted) throw misfit(`${full} is ${saved}, not ${wanted}`);
  }
}

/** How a parameter was saved, or undefined if it was not. `described` is from the metadata. */
function savedLayout(
  index: SavedIndex,
  name: string,
  { shape }: Parameter,
  described: unknown,
): WeightsLayout | undefined {
  const wanted = `[${shape.join(', ')}]`;
  if (index.names.has(name)) {
    const { dtype, shape: savedShape } = index.describe(name);
    if (!isFloat(dtype) || !sameShape(savedShape, shape))
      throw misfit(`${name} is ${describeTensor(index.describe(name))}, not floats ${wanted}`);
    return { kind: dtype, parts: { '': { dtype, shape } }, settings: {} };
  }
  if (![...index.names].some((other) => other.startsWith(`${name}/`))) return undefined;
  if (described === undefined)
    throw misfit(`it has parts of ${name}, but not the metadata that describes them`);
  const layout = described as WeightsLayout;
  const savedShape = checkWeightsLayout(`the saved ${name}`, layout);
  if (!sameShape(savedShape, shape))
    throw misfit(`${name} is [${savedShape.join(', ')}], not ${wanted}`);
  return layout;
}

export function planLoad(model: Module, index: SavedIndex, strict: boolean): LoadPlan {
  const layouts = jsonAt(index, metadataKeys.layouts);
  const counters = jsonAt(index, metadataKeys.counters);
  const ownNames: string[] = [];
  const parameters = [...model.parameters()].flatMap(([name, parameter]) => {
    const layout = savedLayout(index, name, parameter, layouts?.get(name));
    const found = layout ? [{ name, parts: layout.parts, parameter, layout }] : [];
    ownNames.push(...(layout ? namesOf(found[0]) : [name]));
    return found;
  });
  const stateful = statefulModules(model).map(({ name, module, state }) => ({
    name,
    parts: state.tensors,
    module,
    counters: (counters?.has(name) ? counters.get(name) : state.counters) as object,
  }));
  const moduleNames = stateful.map(({ name }) => name);
  const ofTensors = compared([...ownNames, ...stateful.flatMap(namesOf)], index.names);
  const ofCounters = compared(moduleNames, counters?.keys() ?? moduleNames);
  if (strict) {
    checkSameNames('the tensor', ofTensors);
    checkSameNames('the state of the module', ofCounters);
  }
  const modules = stateful.filter((group) => {
    const names = namesOf(group);
    return names.length > 0
      ? names.some((name) => index.names.has(name))
      : counters?.has(group.name);
  });
  for (const group of [...parameters, ...modules]) checkWhole(index, group);
  for (const { name, counters } of modules)
    if (!isRecord(counters)) throw misfit(`the counters of ${name} are no object`);
  const report = {
    missing: [...ofTensors.missing, ...ofCounters.missing],
    unknown: [...ofTensors.unknown, ...ofCounters.unknown],
  };
  return { report, parameters, modules };
}
