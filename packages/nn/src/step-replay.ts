import { type Device, Replay } from '@lowbit/core';
import { QuantizedLayer } from '@lowbit/fqt';
import { Quantizable } from './layers/quantizable.ts';
import type { Module } from './module.ts';
import { quantizersIn } from './quantize-layers.ts';

/** A replay runs no module, so none may have state but a recipe's count of passes. */
function isStateless(module: Module): boolean {
  if (!(module instanceof Quantizable)) return !module.ownState?.();
  const { quantized } = module as Quantizable;
  if (!(quantized instanceof QuantizedLayer)) return !quantized;
  return !quantized.recipe.createState && !quantized.recipe.schedule;
}

/** Replays a trainer's steps for as long as they are made of the same things. */
export class StepReplay {
  /** What the next step must be made of. */
  #expected: readonly unknown[] = [];
  #replay?: Replay<undefined>;
  #position = 0;

  constructor(private readonly device: Device) {}

  /** `work` queues a step of `modules`. It does the same whenever `parts` are the same too. */
  run(parts: readonly unknown[], modules: readonly Module[], work: () => void): void {
    const layers = quantizersIn(modules).filter((layer) => layer instanceof QuantizedLayer);
    const makeUp = () => {
      const all = [...parts];
      for (const module of modules) all.push(module, module.training);
      for (const layer of layers) all.push(layer, layer.seed, layer.step);
      return all;
    };
    const [now, expected] = [makeUp(), this.#expected];
    // If this step fails, the next starts afresh.
    this.#expected = [];
    if (now.length !== expected.length || now.some((part, index) => part !== expected[index]))
      this.dispose();
    else if (!this.#replay && modules.every(isStateless)) this.#replay = this.#start(layers, work);
    if (this.#replay) this.#replay.run(this.#position++);
    else this.device.scope(work);
    this.#expected = makeUp();
  }

  dispose(): void {
    this.#replay?.dispose();
    this.#replay = undefined;
  }

  #start(layers: readonly QuantizedLayer[], work: () => void): Replay<undefined> {
    let passes: number[] = [];
    const counting = () => {
      const before = layers.map(({ step }) => step);
      work();
      passes = layers.map(({ step }, index) => step - before[index]);
      return undefined;
    };
    const advance = () => layers.forEach((layer, index) => (layer.step += passes[index]));
    return new Replay(this.device, counting, advance);
  }
}
