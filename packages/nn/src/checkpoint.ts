import {
  badInput,
  describeTensor,
  describeValue,
  type HostTensor,
  type Tensor,
} from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import { type Optimizer, skipCountsName } from '@lowbit/optim';
import {
  checkCheckpoint,
  type Checkpoint,
  copyOfNotes,
  type Counted,
} from './checkpoint-format.ts';
import { checkNames } from './learned-weights.ts';
import { StateBackup } from './state-backup.ts';
import { hostCopyOf, prefixed, statefulModules } from './state-dict.ts';
import { Trainer } from './trainer.ts';

/** All that changes in training. The optimizer's state holds the weights that it learns. */
function liveState(
  { model, losses, learned: parameters, savesFrozen }: Trainer,
  optimizer: Optimizer,
) {
  checkNames(model, parameters);
  const learned = optimizer.stateDict();
  const modules = statefulModules(model);
  const frozen = [...model.parameters()].filter(
    ([name]) => savesFrozen && !Object.hasOwn(learned.counters.parameters, name),
  );
  const plain = [
    ...frozen.flatMap(([name, { stored }]) => prefixed(name, stored.parts)),
    ...prefixed('/loss', losses),
  ];
  const tensors = new Map([
    ...Object.entries(learned.tensors),
    ...modules.flatMap(({ name, state }) => prefixed(name, state.tensors)),
    ...plain,
  ]);
  return { learned, modules, plain, tensors };
}

export function checkTrainer(trainer: unknown): void {
  checkKind('the trainer', trainer, trainer instanceof Trainer, 'a Trainer');
}

/** A run as it is now: its live tensors, and a copy of all else. */
export function presentState(
  trainer: Trainer,
  notes: unknown,
): { tensors: Map<string, Tensor>; counted: Counted } {
  checkTrainer(trainer);
  trainer.checkNotLoading('taking a checkpoint');
  const { learned, modules, tensors } = liveState(trainer, trainer.optimizer);
  const counters = structuredClone({
    optimizer: learned.counters,
    modules: Object.fromEntries(modules.map(({ name, state }) => [name, state.counters])),
  });
  return { tensors, counted: { ...counters, notes: copyOfNotes(notes) } };
}

/** Copies a run, as it is when this is called, to ordinary memory. `notes` is any JSON. */
export async function takeCheckpoint(trainer: Trainer, notes?: unknown): Promise<Checkpoint> {
  checkArity('takeCheckpoint', arguments.length, 2);
  const { tensors, counted } = presentState(trainer, notes);
  const copies = [...tensors].map(
    async ([name, tensor]) => [name, await hostCopyOf(tensor)] as const,
  );
  return { ...counted, tensors: Object.fromEntries(await Promise.all(copies)) };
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
  // A run may go on with or without `skipNonFinite`, whichever way it began.
  for (const [name, tensor] of tensors) {
    if (name === skipCountsName) continue;
    if (!Object.hasOwn(saved.tensors, name)) return `it lacks the tensor ${name}`;
    const [theirs, ours] = [saved.tensors[name], tensor].map(describeTensor);
    if (theirs !== ours) return `${name} is ${theirs}, not ${ours}`;
  }
  const extra = Object.keys(saved.tensors).find(
    (name) => !tensors.has(name) && name !== skipCountsName,
  );
  return extra === undefined ? undefined : `it has an extra tensor, ${extra}`;
}

function loadInto(trainer: Trainer, optimizer: Optimizer, saved: Checkpoint, file: string): void {
  const live = liveState(trainer, optimizer);
  const mismatch = mismatchOf(saved, live);
  if (mismatch) throw badInput(`${file} does not fit: ${mismatch}`);
  const savedLike = (tensors: Record<string, Tensor>, prefix: string): Record<string, HostTensor> =>
    Object.fromEntries(Object.keys(tensors).map((name) => [name, saved.tensors[prefix + name]]));
  const modules = live.modules.map(({ name, module, state }) => ({
    module,
    state: { tensors: savedLike(state.tensors, `${name}/`), counters: saved.modules[name] },
  }));
  const names = Object.keys({ ...live.learned.tensors, [skipCountsName]: true });
  const ofOptimizer = Object.fromEntries(
    names.flatMap((name) =>
      Object.hasOwn(saved.tensors, name) ? [[name, saved.tensors[name]]] : [],
    ),
  );
  for (const [name, tensor] of live.plain) {
    if (saved.tensors[name].bytes?.length !== tensor.region.byteLength)
      throw badInput(`${file} does not fit: ${name} has the wrong byte length`);
  }
  for (const { module, state } of modules) module.checkOwnState?.(state);
  trainer.beforeChange();
  // A module may refuse half-way, and is put back. The optimizer checks all before it writes.
  trainer.device.scope(() =>
    new StateBackup(modules.map(({ module }) => module)).guard(() => {
      for (const { module, state } of modules) module.loadOwnState?.(state);
      optimizer.loadStateDict({ tensors: ofOptimizer, counters: saved.optimizer });
    }),
  );
  for (const [name, tensor] of live.plain) tensor.writeBytes(saved.tensors[name].bytes);
}

/** As `restoreCheckpoint`, for the load that is under way. */
export function putBack(trainer: Trainer, saved: Checkpoint, file: string): void {
  const optimizer = trainer.optimizerFor(saved.optimizer);
  try {
    loadInto(trainer, optimizer, saved, file);
  } catch (error) {
    if (optimizer !== trainer.optimizer) optimizer.dispose();
    throw error;
  }
  trainer.adopt(optimizer, saved.optimizer.seed);
}

/** Puts a checkpoint into a trainer of the same model. If it does not fit, nothing changes. */
export function restoreCheckpoint(
  trainer: Trainer,
  saved: Checkpoint,
  file = 'the checkpoint',
): void {
  checkArity('restoreCheckpoint', arguments.length, 3);
  checkTrainer(trainer);
  checkCheckpoint(saved);
  checkKind("the file's name", file, typeof file === 'string', 'a string');
  trainer.checkNotLoading('restoreCheckpoint');
  putBack(trainer, saved, file);
}
