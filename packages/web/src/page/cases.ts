// The cases that the form's choices make.
import { axisKeys, type Case, findWorkload, planCases } from '@lowbit/benchmarks/plan';
import { familyOf, type SuiteName } from '@lowbit/benchmarks/workload';
import { builtinWorkloads as workloads } from '@lowbit/benchmarks/workloads/index';
import { badInput } from '@lowbit/core';
import { sweepOf } from './sweep.ts';

function checkFamiliesHave(key: string, chosen: readonly string[]): void {
  const owners = workloads
    .filter(({ params }) => Object.hasOwn(params, key))
    .map(({ name }) => familyOf(name));
  if (owners.length === 0 || owners.some((family) => chosen.includes(family))) return;
  throw badInput(
    `no chosen workload takes ${key}; leave it out, or tick ${[...new Set(owners)].join(' or ')}`,
  );
}

export function chosenCases(form: FormData, parameters = form.get('set') as string): Case[] {
  const patterns = form.getAll('family') as string[];
  if (patterns.length === 0) throw badInput('choose at least one family of workloads');
  const set = sweepOf(parameters);
  for (const key of Object.keys(set)) checkFamiliesHave(key, patterns);
  return planCases(workloads, { patterns, suite: form.get('suite') as SuiteName, set });
}

/** The cases whose sizes are the user's, and not a suite's. */
export function sizedByUser(form: FormData, cases: readonly Case[]): Case[] {
  const keys = Object.keys(sweepOf(form.get('set') as string));
  return cases.filter(({ params }) => keys.some((key) => Object.hasOwn(params, key)));
}

/** Parameters that the chosen workloads accept: a sweep of one of their sizes. */
export function exampleParameters(form: FormData): string | undefined {
  const casesOf = (parameters: string) => {
    try {
      return chosenCases(form, parameters);
    } catch {
      return [];
    }
  };
  const examples = casesOf('').flatMap(({ workload, params }) =>
    axisKeys(findWorkload(workloads, workload)).map(
      (key) => `${key}=${params[key]},${2 * Number(params[key])}`,
    ),
  );
  return [...new Set(examples)].find((example) => casesOf(example).length > 0);
}
