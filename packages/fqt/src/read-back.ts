// A scheduler decides from numbers that it reads back, and training may go on before they arrive.
import type { LayerState } from './recipe.ts';

const awaited = new WeakMap<LayerState, Promise<void>>();

/**
 * Reads the tensors of `states` as they are now, and then calls `decide` with them. Until then the
 * states are left alone, so a checkpoint that is taken meanwhile still has the decision before it.
 * While one decision is awaited, no second is begun.
 */
export function decideLater(
  states: readonly LayerState[],
  decide: (read: Record<string, readonly number[]>[]) => void,
): Promise<void> {
  const earlier = states.map((state) => awaited.get(state)).find(Boolean);
  if (earlier) return earlier;
  const reads = states.map(async ({ tensors }) => {
    const entries = Object.entries(tensors).map(
      async ([name, tensor]) => [name, [...(await tensor.read())]] as const,
    );
    return Object.fromEntries(await Promise.all(entries));
  });
  const own = () => states.filter((state) => awaited.get(state) === decision);
  const decision: Promise<void> = Promise.all(reads)
    .then((read) => {
      if (own().length === states.length) decide(read);
    })
    .finally(() => own().forEach(dropDecision));
  for (const state of states) awaited.set(state, decision);
  return decision;
}

/** For a state that has been replaced or freed, of which the numbers on their way say nothing. */
export function dropDecision(state: LayerState): void {
  awaited.delete(state);
}

/** Runs `work`, which loads states only to put them back, and lets their awaited decisions stand. */
export function keepingDecisions(states: readonly LayerState[], work: () => void): void {
  const decisions = states.map((state) => awaited.get(state));
  try {
    work();
  } finally {
    decisions.forEach((decision, index) => decision && awaited.set(states[index], decision));
  }
}
