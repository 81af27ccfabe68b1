import {
  badInput,
  describeTensor,
  describeValue,
  type HostTensor,
  type Tensor,
} from '@lowbit/core';
import { tensorsOfWeights } from '@lowbit/optim';
import type { Checkpoint } from './checkpoint-format.ts';
import type { Trainer } from './trainer.ts';

const prefixed = (owner: string, tensors: Record<string, Tensor>) =>
  Object.entries(tensors).map(
    ([part, tensor]) => [part ? `${owner}/${part}` : owner, tensor] as const,
  );

/** All that changes in training. The optimizer's state holds the weights that it learns. */
function liveState({ model, optimizer, losses }: Trainer) {
  const learned = optimizer.stateDict();
  const modules = [...model.modules()].flatMap(([name, module]) => {
    const state = module.ownState?.();
    return state ? [{ name, module, state }] : [];
  });
  const frozen = [...model.parameters()].filter(
    ([name]) => !Object.hasOwn(learned.counters.parameters, name),
  );
  const plain = [
    ...frozen.flatMap(([name, { weights }]) => prefixed(name, tensorsOfWeights(weights))),
    ...prefixed('/loss', losses),
  ];
  const tensors = new Map([
    ...Object.entries(learned.tensors),
    ...modules.flatMap(({ name, state }) => prefixed(name, state.tensors)),
    ...plain,
  ]);
  return { learned, modules, plain, tensors };
}

/** Copies a run, as it is when this is called, to ordinary memory. `notes` is any JSON. */
export async function takeCheckpoint(trainer: Trainer, notes?: unknown): Promise<Checkpoint> {
  const { learned, modules, tensors } = liveState(trainer);
  const rest = structuredClone({
    optimizer: learned.counters,
    modules: Object.fromEntries(modules.map(({ name, state }) => [name, state.counters])),
    notes,
  });
  const copies = [...tensors].map(async ([name, tensor]) => {
    const { dtype, shape } = tensor;
    return [name, { dtype, shape, bytes: await tensor.readBytes() }] as const;
  });
  return { ...rest, tensors: Object.fromEntries(await Promise.all(copies)) };
}

/** The first way in which a checkpoint differs from what a trainer would save. */
function mismatchOf(
  saved: Checkpoint,
  { learned, modules, tensors }: ReturnType<typeof liveState>,
) {
  if (saved.optimizer.optimizer !== learned.counters.optimizer) {
    return `its optimizer is ${describeValue(saved.optimizer.optimizer)}, not ${learned.counters.optimizer}`;
  }
  const counters = new Map(modules.map(({ name, state }) => [name, state.counters]));
  for (const name of new Set([...counters.keys(), ...Object.keys(saved.modules)])) {
    const [theirs, ours] = [saved.modules[name], counters.get(name)] as (
      { recipe?: string } | undefined
    )[];
    if (theirs?.recipe !== ours?.recipe) {
      return `the recipe of ${name} is ${describeValue(theirs?.recipe ?? 'f32')}, not ${ours?.recipe ?? 'f32'}`;
    }
    if (!theirs || !ours) return `it has ${theirs ? 'extra' : 'no'} state for the layer ${name}`;
  }
  for (const [name, tensor] of tensors) {
    if (!Object.hasOwn(saved.tensors, name)) return `it lacks the tensor ${name}`;
    const [theirs, ours] = [saved.tensors[name], tensor].map(describeTensor);
    if (theirs !== ours) return `${name} is ${theirs}, not ${ours}`;
  }
  const extra = Object.keys(saved.tensors).find((name) => !tensors.has(name));
  return extra === undefined ? undefined : `it has an extra tensor, ${extra}`;
}

/** Puts a checkpoint into a trainer of the same model. If it does not fit, nothing changes. */
export function restoreCheckpoint(
  trainer: Trainer,
  saved: Checkpoint,
  file = 'the checkpoint',
): void {
  const live = liveState(trainer);
  const mismatch = mismatchOf(saved, live);
  if (mismatch) throw badInput(`${file} does not fit: ${mismatch}`);
  const savedLike = (tensors: Record<string, Tensor>, prefix = ''): Record<string, HostTensor> =>
    Object.fromEntries(Object.keys(tensors).map((name) => [name, saved.tensors[prefix + name]]));
  const modules = live.modules.map(({ name, module, state }) => ({
    module,
    state: { tensors: savedLike(state.tensors, `${name}/`), counters: saved.modules[name] },
  }));
  for (const { module, state } of modules) module.checkOwnState?.(state);
  trainer.optimizer.loadStateDict({
    tensors: savedLike(live.learned.tensors),
    counters: saved.optimizer,
  });
  for (const { module, state } of modules) module.loadOwnState?.(state);
  for (const [name, tensor] of live.plain) tensor.writeBytes(saved.tensors[name].bytes);
}
