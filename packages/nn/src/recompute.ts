// Activation checkpointing: a block's operations stay on the tape, but what they saved is made again.
import { badInput, sameShape, tensorsIn } from '@lowbit/core';
import { checkKind } from '@lowbit/fqt/options';
import { keepingDecisions } from '@lowbit/fqt/read-back';
import { Module } from './module.ts';
import { quantizersIn } from './quantize-layers.ts';
import { StateBackup } from './state-backup.ts';
import { type Entry, recorded, recordedSoFar, savingAs, scoped, termTensors } from './tape.ts';
import { type Variable, variableOf } from './variable.ts';

/** The modules' modes and state as they are now. The copies belong to the current scope. */
function snapshotOf(modules: readonly Module[]) {
  const backup = new StateBackup(modules);
  const modes = modules.map(({ training }) => training);
  const states = quantizersIn(modules).map(({ state }) => state);
  return {
    copies: backup.copies,
    restore() {
      modules.forEach((module, index) => (module.training = modes[index]));
      keepingDecisions(states, () => backup.restore());
    },
  };
}

const alike = (a: Entry, b: Entry) =>
  sameShape(a.output.shape, b.output.shape) && a.inputs.length === b.inputs.length;

/**
 * `block.forward(...inputs)`, which keeps only its inputs and runs again in the backward pass. The
 * second run starts from the state that the first found, and leaves none of its own, so gradients,
 * running averages, recipes and random numbers are as they would be without it, bit for bit.
 */
export function recompute<Block extends Module>(
  block: Block,
  ...inputs: Parameters<Block['forward']>
): Variable {
  checkKind('the block to recompute', block, block instanceof Module, 'a Module');
  const { device } = variableOf(inputs[0]);
  const forward = () => variableOf(Reflect.apply(block.forward, block, inputs));
  const tape = recordedSoFar();
  if (!tape) return forward();
  return scoped(device, () => {
    const modules = [...block.modules().values()];
    const before = snapshotOf(modules);
    const start = tape.length;
    // Nothing that it saves is kept, so nothing is worth rounding.
    const output = savingAs('f32', forward);
    const first = tape.slice(start);
    const last = first.at(-1);
    if (!last) return output;
    for (const entry of first) entry.saved = termTensors(entry);
    last.saved.push(...tensorsIn(inputs), ...before.copies);
    last.replay = {
      length: first.length,
      run() {
        const now = snapshotOf(modules);
        try {
          before.restore();
          const { entries } = recorded(device, forward);
          if (entries.length === first.length && entries.every((e, i) => alike(e, first[i])))
            return entries;
          throw badInput('a recomputed block must run the same operations both times');
        } finally {
          now.restore();
        }
      },
    };
    return output;
  });
}
