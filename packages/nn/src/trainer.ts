import {
  badInput,
  checkOptions,
  compute,
  computeAll,
  type Device,
  dispose,
  type HostTensor,
  isFloat,
  lazy,
  LowbitError,
  reduce,
  storedBytes,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { endStep, QuantizedLayer } from '@lowbit/fqt';
import { checkArity, checkFlags } from '@lowbit/fqt/options';
import {
  createOptimizer,
  type Optimizer,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  type Settings,
  skipCountsName,
  type StateDict,
} from '@lowbit/optim';
import { parametersOf } from './backward.ts';
import { Norm } from './layers/norms.ts';
import {
  checkLearned,
  type Learned,
  sparesTable,
  storeLearned,
  votedOn,
} from './learned-weights.ts';
import { checkModule, type Module } from './module.ts';
import { precisionKeys, precisionOf, type PrecisionOptions } from './precision.ts';
import { quantizersIn } from './quantize-layers.ts';
import { allInOrder, readNow } from './reading.ts';
import { StateBackup } from './state-backup.ts';
import { StepReplay } from './step-replay.ts';
import { GradientRelease, stepJoined, stepWhole } from './steps.ts';
import { record } from './tape.ts';
import type { Parameter, Variable } from './variable.ts';

export interface TrainerOptions extends OptimizerOptions, PrecisionOptions {
  /** Settings of their own for some parameters, by their names in `model.parameters()`. */
  parameters?: Readonly<Record<string, Partial<Settings>>>;
  /**
   * Promises that a function does the same work on the same tensors in every step that it is given
   * to. After a few, its launches are replayed and it is no longer called. Default false.
   */
  replay?: boolean;
}

const controls = [
  'parameters',
  'seed',
  'schedule',
  'clipNorm',
  'clipValue',
  'gradientRelease',
  'skipNonFinite',
  'replay',
  ...precisionKeys,
] as const;

type Forward = () => Variable;

/** A model and its optimizer. It moves the weights into the storage of the optimizer's method. */
export class Trainer {
  readonly device: Device;
  /** The sum of the steps' losses since `takeLoss`, and their number. @internal */
  readonly losses: { sum: Tensor; count: Tensor };
  /** @internal */
  readonly learned: ReadonlyMap<Parameter, Learned>;
  /** Saves that are still reading the device. Each copies the rest when it is called. @internal */
  readonly saves = new Set<() => void>();
  /** How many loads have begun and not ended. @internal */
  loads = 0;
  /** False leaves frozen weights out of checkpoints, for a caller that loads them anew. @internal */
  savesFrozen = true;
  readonly #options: OptimizerOptions;
  readonly #precision: Required<PrecisionOptions>;
  readonly #release = new GradientRelease();
  readonly #replay?: StepReplay;
  #optimizer: Optimizer;
  #skipCount?: Tensor;
  #seed: number;

  constructor(
    readonly model: Module,
    optimizer: OptimizerName,
    given: TrainerOptions = {},
  ) {
    checkArity('Trainer', arguments.length, 3);
    checkModule(model);
    const settings = Object.keys(optimizerDefaults(optimizer)) as (keyof Settings)[];
    checkOptions(`a Trainer with ${optimizer}`, given, [...settings, ...controls]);
    const { parameters: own = {}, gradientDtype, activationDtype, ...rest } = given;
    const { replay = false, ...options } = rest;
    checkFlags({ replay });
    this.#precision = precisionOf({ gradientDtype, activationDtype });
    const { device, learned } = storeLearned(model, optimizer, options, own);
    this.device = device;
    this.learned = learned;
    if (replay) this.#replay = new StepReplay(device);
    this.#options = options;
    this.#seed = options.seed ?? 0;
    this.#optimizer = this.#createOptimizer(optimizer);
    this.#skipCount = this.#skipCountOf(this.#optimizer);
    this.losses = device.keep({ sum: device.zeros([]), count: device.zeros([]) });
  }

  get optimizer(): Optimizer {
    return this.#optimizer;
  }

  get steps(): number {
    return this.optimizer.steps;
  }

  /** The bytes of the weights as they are stored. */
  get weightBytes(): number {
    return storedBytes([...this.model.parameters().values()].map(({ weights }) => weights));
  }

  /**
   * Queues one step. Each function computes the loss of one microbatch, in a scope, and the step is
   * that of the joined batch. If one throws, nothing has changed. Nothing is read back, unless a
   * recipe has a scheduler that must.
   */
  step(...microbatches: Forward[]): Promise<void> {
    if (microbatches.length === 0) throw badInput('a step needs a function that gives a loss');
    if (microbatches.length > 1 && this.#options.gradientRelease)
      throw badInput('gradientRelease excludes accumulation, so a step takes one microbatch');
    this.checkNotLoading('step');
    this.beforeChange();
    const modules = [...this.model.modules().values()];
    const quantized = quantizersIn(modules);
    for (const layer of quantized) layer.rateFactor = this.#options.schedule?.(this.steps + 1) ?? 1;
    const { device, model, learned, optimizer } = this;
    const { gradientDtype, activationDtype } = this.#precision;
    const passes = microbatches.map((forward) => () => {
      const recording = record(device, forward, activationDtype);
      for (const parameter of parametersOf(recording)) checkLearned(model, learned, parameter);
      return recording;
    });
    const run = () => {
      if (passes.length > 1)
        return stepJoined(optimizer, passes, device, this.#seed, gradientDtype);
      return this.#options.gradientRelease
        ? this.#release.step(optimizer, passes[0](), gradientDtype)
        : stepWhole(optimizer, passes[0](), gradientDtype);
    };
    const work = () => {
      const backup = new StateBackup(modules);
      const skipCount = this.#skipCount;
      const skipsBefore = skipCount && compute(skipCount);
      const loss = backup.guard(run);
      const taken = skipsBefore && compute(lazy(skipsBefore).equal(skipCount));
      if (taken) backup.restoreUnless(taken);
      const { sum, count } = this.losses;
      computeAll([
        [lazy(sum).add(taken ? lazy(taken).select(loss, 0) : loss), sum],
        [lazy(count).add(taken ?? 1), count],
      ]);
    };
    const replay = microbatches.length === 1 ? this.#replay : undefined;
    const voted = votedOn(optimizer, learned);
    try {
      for (const parameter of voted) parameter.takesVotes = true;
      this.#release.guard(optimizer, () => {
        if (!replay) return device.scope(work);
        const learns = [...learned.keys()].map(({ needsGradient }) => needsGradient);
        replay.run([microbatches[0], optimizer, ...learns, ...voted], modules, work);
      });
    } finally {
      for (const parameter of voted) parameter.takesVotes = false;
    }
    return endStep(quantized.filter((layer) => layer instanceof QuantizedLayer));
  }

  /** Waits for the device, and gives how many of the steps so far `skipNonFinite` has skipped. */
  async skippedSteps(): Promise<number> {
    checkArity('skippedSteps', arguments.length, 0);
    return this.optimizer.skippedSteps();
  }

  /**
   * The mean loss of the steps between the last call and this one. It must be finite. Steps that
   * `skipNonFinite` skipped are left out, and if that leaves none it is NaN.
   */
  async takeLoss(): Promise<number> {
    checkArity('takeLoss', arguments.length, 0);
    this.checkNotLoading('takeLoss');
    const mean = this.#meanLoss();
    const { sum, count } = this.losses;
    // A sum that is not finite stays, so that the run is not saved.
    const emptied = (tensor: Tensor) =>
      [lazy(sum).mul(0).equal(0).select(0, tensor), tensor] as const;
    computeAll([emptied(sum), emptied(count)]);
    return mean;
  }

  /**
   * Waits for the device, and throws `non-finite` if, at the call, a loss, gradient, weight or
   * running average had left f32's range.
   */
  async check(): Promise<void> {
    checkArity('check', arguments.length, 0);
    const { steps, model } = this;
    const finite = async (subject: string, values: () => Value) => {
      const [largest] = await readNow(this.device, () => reduce('max', lazy(values()).abs()));
      if (!Number.isFinite(largest)) throw this.diverged(subject, steps);
    };
    const averages = [...model.modules()].flatMap(([name, module]) =>
      Object.values((module instanceof Norm && module.ownState?.()?.tensors) || {}).map((tensor) =>
        finite(`the running averages of ${name} are`, () => tensor),
      ),
    );
    const weights = [...model.parameters()]
      .filter(([, parameter]) => this.savesFrozen || this.learned.has(parameter))
      .map(([name, { stored }]) =>
        // Floats are read as they are stored, with no f32 copy.
        finite(`the weights ${name} are`, () =>
          isFloat(stored.main.dtype) ? stored.main : stored.values(),
        ),
      );
    await allInOrder([this.#meanLoss(), ...weights, ...averages]);
  }

  /** Frees the optimizer's state. The model stays. */
  dispose(): void {
    this.beforeChange();
    this.#replay?.dispose();
    this.optimizer.dispose();
    dispose(this.losses);
  }

  /** @internal */
  diverged(subject: string, steps = this.steps): LowbitError {
    const message = `training diverged by step ${steps}: ${subject} not finite; try a lower lr`;
    return new LowbitError('non-finite', message);
  }

  /** @internal */
  checkNotLoading(subject: string): void {
    if (this.loads > 0) throw badInput(`await loadCheckpoint before ${subject}`);
  }

  /** @internal */
  beforeChange(): void {
    for (const copyRest of this.saves) copyRest();
  }

  /**
   * A checkpoint may hold f32 state for tables whose state is quantized here, as the first release
   * spared them even under `quantize: true`. Gives the optimizer that fits it. If that is a new one,
   * adopt it or dispose of it.
   * @internal
   */
  optimizerFor({ parameters }: StateDict<HostTensor>['counters']): Optimizer {
    const { optimizer } = this;
    const own = optimizer.stateDict().counters.parameters;
    const tables = [...this.learned]
      .filter(([parameter]) => sparesTable(optimizer.name, parameter))
      .map(([, { name }]) => name);
    const formatOf = (name: string) => String(parameters?.[name]?.format);
    const fits = tables.every((name) => formatOf(name) === own[name].format);
    if (fits || this.#options.quantize !== true) return optimizer;
    const spared = tables.filter((name) => formatOf(name).endsWith('f32'));
    const other = this.#createOptimizer(optimizer.name, spared);
    Object.assign(other.settings, optimizer.settings);
    other.groups.forEach((group, index) => {
      const { quantize } = group;
      Object.assign(group, optimizer.groups[index], { quantize });
    });
    return other;
  }

  /** Takes the optimizer that a checkpoint was loaded into, and that checkpoint's seed. @internal */
  adopt(optimizer: Optimizer, seed: number): void {
    if (optimizer !== this.#optimizer) this.#optimizer.dispose();
    this.#optimizer = optimizer;
    this.#skipCount = this.#skipCountOf(optimizer);
    this.#seed = seed;
  }

  #createOptimizer(optimizer: OptimizerName, withFloatState: readonly string[] = []): Optimizer {
    const groups = [...this.learned.values()].map(({ name, weights, overrides }) => ({
      params: { [name]: weights },
      ...overrides,
      ...(withFloatState.includes(name) && { quantize: false }),
    }));
    return createOptimizer(optimizer, groups, this.#options);
  }

  /** The optimizer's count of skipped steps, on the device. */
  #skipCountOf(optimizer: Optimizer): Tensor | undefined {
    if (!this.#options.skipNonFinite) return undefined;
    return optimizer.stateDict().tensors[skipCountsName].view(0, 'f32', []);
  }

  async #meanLoss(): Promise<number> {
    const { steps, losses } = this;
    const sum = losses.sum.read().then(([value]) => {
      if (!Number.isFinite(value)) throw this.diverged('the loss is', steps);
      return value;
    });
    const [total, [count]] = await allInOrder([sum, losses.count.read(), this.optimizer.check()]);
    return count === 0 && !this.#options.skipNonFinite ? 0 : total / count;
  }
}
