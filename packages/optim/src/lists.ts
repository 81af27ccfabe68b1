// On a backend where each launch has a price, like tensors are stepped by one.
import { type FloatType, type OptimizerStepListSpec, Tensor } from '@lowbit/core';
import type { Due } from './clipping.ts';
import { launchStep } from './gate.ts';
import type { FusedStep, StepContext } from './method.ts';
import type { Settings } from './settings.ts';
import type { Slot } from './slot.ts';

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

const fusedOf = (slot: Slot) => slot.stepper.fused as FusedStep<Partial<Settings>>;

interface Named {
  readonly slots: readonly Slot[];
  readonly operands: Record<string, Tensor | undefined>;
  readonly gradNames: readonly string[];
}

/** By its first member, the last list. Naming thousands of operands takes longer than their step. */
const lastLists = new WeakMap<Slot, Named>();

function named(slots: readonly Slot[]): Named {
  const last = lastLists.get(slots[0]);
  if (last?.slots.length === slots.length && slots.every((slot, i) => slot === last.slots[i]))
    return last;
  const operands: Named['operands'] = {};
  slots.forEach((slot, index) => {
    for (const [name, tensor] of Object.entries(fusedOf(slot).operands))
      operands[name + index] = tensor;
  });
  const list = { slots, operands, gradNames: slots.map((_, index) => `grad${index}`) };
  lastLists.set(slots[0], list);
  return list;
}

/** Steps tensors with one {@link launchKey}, by their gradients times the one element of `factor`. */
export function stepList(members: readonly Due[], context: StepContext, factor?: Tensor): void {
  const { operands, gradNames } = named(members.map(({ slot }) => slot));
  operands.gradFactor = factor;
  members.forEach(({ slot, direct }, index) => {
    operands[gradNames[index]] =
      (direct as Tensor | undefined) ?? slot.accumulator.finish(slot.batches, factor);
  });
  const [first] = members;
  const { spec, scalarsAt } = fusedOf(first.slot).launchOf(
    operands.grad0?.dtype as FloatType,
    context,
  );
  const list: OptimizerStepListSpec & { shape?: unknown } = {
    ...spec,
    op: 'optimizer-step-list',
    shapes: members.map(({ slot }) => slot.main.shape),
    scaled: Boolean(factor && first.direct),
  };
  delete list.shape;
  launchStep(first.slot.main.device, context, list, operands, scalarsAt);
}
