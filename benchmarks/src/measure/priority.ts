// The order of a run that may not reach its end: the most important rows come first.
import { type Case, isBaselineOf } from '../plan.ts';
import { familyOf, type Workload } from '../workload.ts';

/** Training, attention and optimizers, and the product that they are built on. */
const mainFamilies = ['fqt', 'attention', 'optimizer', 'gemm'];

/** All of a step is checked before any of it is timed, so this bounds the work lost when a step times out. */
const methodsInStep = 4;

export interface Steps {
  /** Each is timed in turns. A case may be in several. */
  steps: (readonly Case[])[];
  /** How many steps run before the devices' roofline peaks are measured. */
  leading: number;
}

/** Every family's first step, then every family's second, and so on. */
function interleaved(families: readonly (readonly Case[])[][]): (readonly Case[])[] {
  const depth = Math.max(0, ...families.map(({ length }) => length));
  return Array.from({ length: depth }, (_, index) =>
    families.flatMap((groups) => groups.slice(index, index + 1)),
  ).flat();
}

/** A group's baselines with a few of its methods at a time; in the first step, with `first` of them. */
function stepsOf(group: readonly Case[], workloads: readonly Workload[], first: number): Case[][] {
  const serves = (other: Case, items: readonly Case[]) =>
    items.some((item) => isBaselineOf(other, item, workloads));
  const methods = group.filter((item) => !serves(item, group));
  const steps: Case[][] = [];
  for (let size = first; methods.length > 0; size = methodsInStep) {
    const some = methods.splice(0, size);
    steps.push(group.filter((item) => some.includes(item) || serves(item, some)));
  }
  // Whatever is only the baseline of a baseline.
  const rest = group.filter((item) => !steps.some((step) => step.includes(item)));
  return rest.length > 0 ? [...steps, rest] : steps;
}

/** A method and its baseline from each main family, then their other rows, then the other families. */
export function byImportance(
  groups: readonly (readonly Case[])[],
  workloads: readonly Workload[],
): Steps {
  const familyOfGroup = ([{ workload }]: readonly Case[]) => familyOf(workload);
  const groupsOf = (families: readonly string[]) =>
    families.map((family) => groups.filter((group) => familyOfGroup(group) === family));
  const others = [...new Set(groups.map(familyOfGroup))].filter(
    (family) => !mainFamilies.includes(family),
  );
  const main = groupsOf(mainFamilies).map((family) =>
    family.flatMap((group, index) => stepsOf(group, workloads, index === 0 ? 1 : methodsInStep)),
  );
  const rest = groupsOf(others).map((family) =>
    family.flatMap((group) => stepsOf(group, workloads, methodsInStep)),
  );
  return {
    steps: [...interleaved(main), ...interleaved(rest)],
    leading: main.filter(({ length }) => length > 0).length,
  };
}
