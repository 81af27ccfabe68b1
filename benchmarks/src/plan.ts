// Turns patterns, a suite and `--set` values into the cases to run.
import { badInput } from '@lowbit/core';
import picomatch from 'picomatch';
import { defaultOf, type Params, type ParamValue, resolveParams } from './params.ts';
import { keyOfAxis, shapesOf } from './tensors.ts';
import { familyOf, type SuiteName, type Workload } from './workload.ts';

/** A workload with a value for each of its keys. */
export interface Case {
  readonly workload: string;
  readonly params: Params;
  /** The path of a safetensors file that takes the place of generated inputs. */
  readonly input?: string;
}

/** Values for keys. Several values of a key, and several keys, multiply into a sweep. */
export type Sweep = Readonly<Record<string, readonly ParamValue[]>>;

export interface PlanOptions {
  patterns?: readonly string[];
  set?: Sweep;
  suite?: SuiteName;
  /** Gives all keys from some, in place of the suite's shapes and the defaults. */
  paramsOf?: (workload: Workload, given: Params) => Params;
  onNote?: (note: string) => void;
}

const maxCases = 10_000;

export const caseKey = ({ workload, params }: Case) => JSON.stringify([workload, params]);

function unknownWorkload(workloads: readonly Workload[], name: string): Error {
  const names = workloads.map((workload) => workload.name);
  const siblings = names.filter((other) => familyOf(other) === familyOf(name));
  const known =
    siblings.length > 0 ? siblings : [...new Set(names.map((other) => `${familyOf(other)}/*`))];
  return badInput(
    `unknown workload ${JSON.stringify(name)}; lowbit list shows ${known.join(', ')}`,
  );
}

export function findWorkload(workloads: readonly Workload[], name: string): Workload {
  const found = workloads.find((workload) => workload.name === name);
  if (!found) throw unknownWorkload(workloads, name);
  return found;
}

/** A pattern is a glob for a whole name, a family or a method. */
export function patternMatcher(pattern: string): (name: string) => boolean {
  const matches = picomatch(pattern.replace(/\/$/, '') || '/');
  return (name) => [name, ...name.split('/')].some((part) => matches(part));
}

/** No pattern selects everything. */
export function selectWorkloads(
  workloads: readonly Workload[],
  patterns: readonly string[] = [],
): Workload[] {
  const chosen = patterns.flatMap((pattern) => {
    const matches = patternMatcher(pattern);
    const found = workloads.filter(({ name }) => matches(name));
    if (found.length === 0) throw unknownWorkload(workloads, pattern);
    return found;
  });
  return workloads.filter((workload) => patterns.length === 0 || chosen.includes(workload));
}

/** Refuses a key that none of the workloads has. */
export function checkKeys(workloads: readonly Workload[], keys: readonly string[]): void {
  const known = [...new Set(workloads.flatMap(({ params }) => Object.keys(params)))];
  const unknown = keys.find((key) => !known.includes(key));
  if (unknown === undefined) return;
  const subject = workloads.length === 1 ? `${workloads[0].name} takes` : 'these workloads take';
  throw badInput(`unknown key ${JSON.stringify(unknown)}; ${subject} ${known.join(', ')}`);
}

function combinations({ params }: Workload, set: Sweep): Params[] {
  let sweep: Params[] = [{}];
  for (const [key, values] of Object.entries(set)) {
    if (!Object.hasOwn(params, key)) continue;
    if (sweep.length * values.length > maxCases)
      throw badInput(`--set makes more than ${maxCases} cases of a workload`);
    sweep = sweep.flatMap((earlier) => values.map((value) => ({ ...earlier, [key]: value })));
  }
  return sweep;
}

function ownShapes({ suites = {} }: Workload, suite: SuiteName): readonly Partial<Params>[] {
  const { quick = [{}], full = [], edge = quick, gpu = [] } = suites;
  return { quick, full: [...quick, ...full], edge, gpu }[suite];
}

/** The keys that give the sizes of a workload's tensors. */
export function axisKeys({ inputs, outputs, params }: Workload): string[] {
  const axes = [...Object.values(inputs), ...Object.values(outputs)].flat().map(keyOfAxis);
  return [...new Set(axes)].filter((key) => Object.hasOwn(params, key));
}

/** The suite's sizes for another method of the family that takes the same tensors. */
function siblingShapes(workload: Workload, all: readonly Workload[], suite: SuiteName) {
  const kindOf = ({ name, inputs }: Workload) => JSON.stringify([familyOf(name), inputs]);
  const axes = axisKeys(workload);
  const shapes = all
    .filter((other) => kindOf(other) === kindOf(workload))
    .map((other) => ownShapes(other, suite))
    .find(({ length }) => length > 0);
  return (shapes ?? []).map((shape) =>
    Object.fromEntries(Object.entries(shape).filter(([key]) => axes.includes(key))),
  );
}

/**
 * The shapes of each workload. A pattern also runs the matches that the suite leaves out: at their
 * defaults, or in a suite made for one size of machine, at their family's sizes. There the defaults
 * are only for a pattern that would otherwise run nothing.
 */
function suiteShapes(
  workloads: readonly Workload[],
  { patterns = [], suite = 'quick', onNote }: PlanOptions,
): Map<Workload, readonly Partial<Params>[]> {
  const shapes = new Map(workloads.map((workload) => [workload, ownShapes(workload, suite)]));
  const isLeftOut = (workload: Workload) => shapes.get(workload)?.length === 0;
  const isSized = suite === 'edge' || suite === 'gpu';
  for (const pattern of patterns) {
    const matches = selectWorkloads(workloads, [pattern]);
    for (const workload of matches.filter(isLeftOut))
      shapes.set(workload, isSized ? siblingShapes(workload, workloads, suite) : [{}]);
    if (!matches.every(isLeftOut)) continue;
    onNote?.(`The ${suite} suite has no sizes for ${pattern}, so it runs at its defaults.`);
    for (const workload of matches) shapes.set(workload, [{}]);
  }
  return shapes;
}

export const distinctCases = (cases: readonly Case[]) => [
  ...new Map(cases.map((item) => [caseKey(item), item])).values(),
];

export function planCases(workloads: readonly Workload[], options: PlanOptions = {}): Case[] {
  const { patterns, set = {}, paramsOf } = options;
  const chosen = selectWorkloads(workloads, patterns);
  checkKeys(chosen, Object.keys(set));
  const shapes = suiteShapes(workloads, options);
  const cases = chosen.flatMap((workload) =>
    combinations(workload, set)
      .flatMap((given) =>
        paramsOf
          ? [paramsOf(workload, given)]
          : (shapes.get(workload) ?? []).map((shape) =>
              resolveParams(workload.params, { ...shape, ...given }),
            ),
      )
      .map((params) => {
        workload.validate?.(params);
        return { workload: workload.name, params };
      }),
  );
  return distinctCases(cases);
}

/** Cases of one family on inputs of one shape. They are compared, so they are timed together. */
export function groupCases(workloads: readonly Workload[], cases: readonly Case[]): Case[][] {
  const groups = new Map<string, Case[]>();
  for (const item of cases) {
    const { inputs } = findWorkload(workloads, item.workload);
    const key = JSON.stringify([familyOf(item.workload), shapesOf(inputs, item.params)]);
    groups.set(key, [...(groups.get(key) ?? []), item]);
  }
  return [...groups.values()];
}

/** Whether `other` is the baseline's case that agrees with `item` on every key that both have. */
export function isBaselineOf(other: Case, item: Case, workloads: readonly Workload[]): boolean {
  return (
    other.workload === findWorkload(workloads, item.workload).baseline &&
    Object.entries(other.params).every(([key, value]) => (item.params[key] ?? value) === value)
  );
}

/** The keys worth showing: the sizes that do not just follow another, and whatever is not a default. */
export function shownParams(
  workload: Workload,
  params: Params,
): Record<'shape' | 'settings', string> {
  const axes = axisKeys(workload);
  const [shape, settings]: string[][] = [[], []];
  for (const [key, spec] of Object.entries(workload.params)) {
    const isAxis = axes.includes(key);
    const isDefault = params[key] === defaultOf(spec, params);
    if (isAxis && !(isDefault && spec.follows)) shape.push(`${key}=${params[key]}`);
    else if (!isDefault) settings.push(`${key}=${params[key]}`);
  }
  return { shape: shape.join(' '), settings: settings.join(' ') };
}

export function caseLabel({ workload, params }: Case, workloads: readonly Workload[]): string {
  const { shape, settings } = shownParams(findWorkload(workloads, workload), params);
  return [workload, shape, settings].filter(Boolean).join(' ');
}
