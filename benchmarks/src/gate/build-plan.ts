// Each build plans its own cases, in its own process: the gate's build may know neither's workloads.
import { messageOf } from '@lowbit/core';
import type { Catalog } from '../config.ts';
import {
  type Case,
  caseLabel,
  checkKeys,
  planCases,
  type PlanOptions,
  selectWorkloads,
} from '../plan.ts';
import { isFunction } from '../user/plain-functions.ts';

export type PlanRequest = Omit<PlanOptions, 'paramsOf' | 'onNote'>;

export interface BuildPlan {
  cases: { item: Case; label: string; isFunction?: boolean }[];
  backends: string[];
  /** The patterns and keys that this build does not know, with its complaint. The other build may. */
  unknown: [name: string, message: string][];
}

export function planBuild(
  catalog: Catalog,
  { patterns = [], set = {}, suite }: PlanRequest,
): BuildPlan {
  const { workloads, backends } = catalog;
  const unknown: BuildPlan['unknown'] = [];
  function knows(name: string, check: () => unknown): boolean {
    try {
      check();
      return true;
    } catch (error) {
      unknown.push([name, messageOf(error)]);
      return false;
    }
  }
  const known = patterns.filter((pattern) =>
    knows(pattern, () => selectWorkloads(workloads, [pattern])),
  );
  const chosen = patterns.length > 0 && known.length === 0 ? [] : selectWorkloads(workloads, known);
  const settings = Object.entries(set).filter(([key]) =>
    knows(`${key}=`, () => checkKeys(chosen, [key])),
  );
  const request = { patterns: known, set: Object.fromEntries(settings), suite };
  const cases = chosen.length > 0 ? planCases(workloads, request) : [];
  return {
    cases: cases.map((item) => ({
      item,
      label: caseLabel(item, workloads),
      isFunction: isFunction(catalog, item.workload),
    })),
    backends: Object.keys(backends),
    unknown,
  };
}
