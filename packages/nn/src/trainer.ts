import {
  assign,
  badInput,
  checkChoice,
  type Device,
  dispose,
  lazy,
  LowbitError,
  reduce,
  storedBytes,
  type Tensor,
} from '@lowbit/core';
import { endStep, QuantizedLayer } from '@lowbit/fqt';
import {
  createOptimizer,
  type Optimizer,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  type Settings,
  storeWeights,
} from '@lowbit/optim';
import type { Module } from './module.ts';
import { quantizersOf } from './quantize-layers.ts';
import { backward } from './tape.ts';
import type { Parameter, Variable } from './variable.ts';

export interface TrainerOptions extends OptimizerOptions {
  /** Settings of their own for some parameters, by their names in `model.parameters()`. */
  parameters?: Readonly<Record<string, Partial<Settings>>>;
}

function overridesOf(name: OptimizerName, { decay, embedding }: Parameter): Partial<Settings> {
  const defaults = optimizerDefaults(name);
  // The rare rows of a table fare badly when they share statistics with the frequent ones.
  const exempt = embedding && (name.startsWith('polar') || name === 'smmf');
  return {
    ...(!decay && 'weightDecay' in defaults && { weightDecay: 0 }),
    ...(exempt && { quantize: false }),
  };
}

/** A model and its optimizer. It moves the weights into the storage of the optimizer's method. */
export class Trainer {
  readonly optimizer: Optimizer;
  readonly device: Device;
  /** The sum of the losses since `takeLoss`, and their number. @internal */
  readonly losses: { sum: Tensor; count: Tensor };
  readonly #options: OptimizerOptions;

  constructor(
    readonly model: Module,
    optimizer: OptimizerName,
    { parameters: own = {}, ...options }: TrainerOptions = {},
  ) {
    const learned = [...model.parameters()].filter(([, { needsGradient }]) => needsGradient);
    if (learned.length === 0) throw badInput('the model has no parameter to learn');
    const names = learned.map(([name]) => name);
    for (const name of Object.keys(own)) checkChoice('the name of a parameter', name, names);
    const device = (this.device = learned[0][1].device);
    const groups = learned.map(([name, parameter], stream) => {
      const overrides = { ...overridesOf(optimizer, parameter), ...own[name] };
      parameter.store((weights) =>
        storeWeights(optimizer, weights, { ...options, ...overrides, stream }),
      );
      return { params: { [name]: parameter.weights }, ...overrides };
    });
    this.optimizer = createOptimizer(optimizer, groups, options);
    this.losses = device.keep({ sum: device.zeros([]), count: device.zeros([]) });
    this.#options = options;
  }

  get steps(): number {
    return this.optimizer.steps;
  }

  /** The bytes of the weights as they are stored. */
  get weightBytes(): number {
    return storedBytes([...this.model.parameters().values()].map(({ weights }) => weights));
  }

  /**
   * Queues one step. Each function computes the loss of one microbatch, in a scope. Nothing is read
   * back, unless a recipe has a scheduler that must.
   */
  step(...microbatches: (() => Variable)[]): Promise<void> {
    if (microbatches.length === 0) throw badInput('a step needs a function that gives a loss');
    const { device, optimizer, losses } = this;
    const quantized = quantizersOf(this.model);
    for (const layer of quantized) layer.rateFactor = this.#options.schedule?.(this.steps + 1) ?? 1;
    const handOver = microbatches.length > 1 || this.#options.gradientRelease;
    const sink = (parameter: Parameter, gradient: Tensor) =>
      optimizer.addGradient(parameter.weights, gradient);
    for (const forward of microbatches) {
      device.scope(() => {
        const { loss, gradients } = backward(device, forward, handOver ? sink : undefined);
        assign(losses.sum, lazy(losses.sum).add(loss.reshape([])));
        assign(losses.count, lazy(losses.count).add(1));
        if (!handOver)
          optimizer.step(
            new Map([...gradients].map(([{ weights }, gradient]) => [weights, gradient])),
          );
      });
    }
    if (handOver) optimizer.step();
    return endStep(quantized.filter((layer) => layer instanceof QuantizedLayer));
  }

  /** Waits for the device, and gives the mean loss since the last call. It must be finite. */
  async takeLoss(): Promise<number> {
    const mean = await this.#meanLoss();
    for (const tensor of Object.values(this.losses)) tensor.write([0]);
    return mean;
  }

  /** Waits for the device, and throws `non-finite` if a loss, gradient or weight has left f32's range. */
  async check(): Promise<void> {
    await this.#meanLoss();
    for (const [name, parameter] of this.model.parameters()) {
      const largest = this.device.scope(() => reduce('max', parameter.lazy.abs()));
      const [value] = await largest.read().finally(() => largest.dispose());
      if (!Number.isFinite(value)) throw this.diverged(`the weights ${name} are`);
    }
  }

  /** Frees the optimizer's state. The model stays. */
  dispose(): void {
    this.optimizer.dispose();
    dispose(this.losses);
  }

  /** @internal */
  diverged(subject: string): LowbitError {
    const message = `training diverged by step ${this.steps}: ${subject} not finite; try a lower lr`;
    return new LowbitError('non-finite', message);
  }

  async #meanLoss(): Promise<number> {
    const [[sum], [count]] = await Promise.all([this.losses.sum.read(), this.losses.count.read()]);
    if (!Number.isFinite(sum)) throw this.diverged('the loss is');
    await this.optimizer.check();
    return sum / Math.max(count, 1);
  }
}
