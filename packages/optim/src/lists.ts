// On a backend where each launch has a price, like tensors are stepped by one.
import { type FloatType, type OptimizerStepListSpec, Tensor } from '@lowbit/core';
import type { Due } from './clipping.ts';
import { launchStep } from './gate.ts';
import type { FusedStep, StepContext } from './method.ts';
import type { Settings } from './settings.ts';

/** Items with the same key form a list, if there are several. The others stay `alone`. */
export function listsOf<T>(items: readonly T[], keyOf: (item: T) => string | undefined) {
  const byKey = new Map<string, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (key === undefined) continue;
    const list = byKey.get(key);
    if (list) list.push(item);
    else byKey.set(key, [item]);
  }
  const lists = [...byKey.values()].filter((list) => list.length > 1);
  const listed = new Set(lists.flat());
  return { lists, alone: items.filter((item) => !listed.has(item)) };
}

/** For each group, the first with the same settings. A trainer has a group for each parameter. */
export function likeGroups(settings: readonly Partial<Settings>[]): number[] {
  const firsts = new Map<string, number>();
  return settings.map((own, group) => {
    // No tensor that uses an object among them, such as a codec, is listed.
    const key = Object.entries(own)
      .filter(([, value]) => typeof value !== 'object')
      .join();
    if (!firsts.has(key)) firsts.set(key, group);
    return firsts.get(key) as number;
  });
}

/** All that decides a tensor's launch, but for its shape. Undefined if it cannot share one. */
export function launchKey({ slot, direct }: Due, group: number, seenSkips = 0): string | undefined {
  const { fused } = slot.stepper;
  if (!fused || (direct && !(direct instanceof Tensor))) return undefined;
  return `${fused.kind} ${direct?.dtype} ${group} ${slot.steps} ${seenSkips} ${slot.batches}`;
}

/** Steps tensors with one {@link launchKey}, by their gradients times the one element of `factor`. */
export function stepList(members: readonly Due[], context: StepContext, factor?: Tensor): void {
  const operands: Record<string, Tensor | undefined> = { gradFactor: factor };
  const fusedOf = ({ slot }: Due) => slot.stepper.fused as FusedStep<Partial<Settings>>;
  members.forEach((member, index) => {
    const { slot, direct } = member;
    const own = fusedOf(member).operands;
    for (const name in own) operands[name + index] = own[name];
    operands[`grad${index}`] =
      (direct as Tensor | undefined) ?? slot.accumulator.finish(slot.batches, factor);
  });
  const [first] = members;
  const { spec, scalarsAt } = fusedOf(first).launchOf(operands.grad0?.dtype as FloatType, context);
  const list: OptimizerStepListSpec & { shape?: unknown } = {
    ...spec,
    op: 'optimizer-step-list',
    shapes: members.map(({ slot }) => slot.main.shape),
    scaled: Boolean(factor && first.direct),
  };
  delete list.shape;
  launchStep(first.slot.main.device, context, list, operands, scalarsAt);
}
