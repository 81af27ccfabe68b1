import {
  checkArguments,
  assign,
  badInput,
  compute,
  type Device,
  generatorVersion,
  type HostTensor,
  lazy,
  LowbitError,
  messageOf,
  Tensor,
} from '@lowbit/core';
import { checkNonNegative } from './checks.ts';
import { clamped, clipFactor, computed, type Due, squaredNorm } from './clipping.ts';
import type { Gate } from './gate.ts';
import { namedGroups, type Parameters } from './groups.ts';
import { launchKey, likeGroups, listsOf, stepList } from './lists.ts';
import { randomSources, type StepContext } from './method.ts';
import { checkedSettings, methodOf, type OptimizerName } from './methods/index.ts';
import {
  checkSavedState,
  type Counters,
  liveCounters,
  type StateDict,
  stateVersion,
} from './saved-state.ts';
import { changedStorage, type OptimizerOptions, type Settings, splitOptions } from './settings.ts';
import { largestFloat, savedSkipCounts, skipCountsName, Skips } from './skips.ts';
import { Slot } from './slot.ts';
import type { Parameter } from './weights.ts';

/** In the order of the parameters, or by parameter. One without a gradient is left as it is. */
export type Gradients =
  readonly (Tensor | undefined)[] | ReadonlyMap<Parameter, Tensor | undefined>;

/** Keeps `lr / (1 - beta1)` and `lr * weightDecay` within f32. */
const largestRate = 1e15;

/** A launch takes longer than the step of so many weights, whose gradient is little to hold. */
const mostPostponed = 2 ** 16;

/** Updates weights on a device in place, and owns its state. Get one from `createOptimizer`. */
export class Optimizer {
  /** May be changed between steps, but for the settings that decide what is stored. */
  readonly settings: Partial<Settings>;
  /** What each group overrides. These too may be changed. */
  readonly groups: readonly Partial<Settings>[];
  readonly #controls: ReturnType<typeof splitOptions>['controls'];
  readonly #initial: Partial<Settings>[];
  readonly #slots: Slot[] = [];
  readonly #places = new Map<Parameter, number>();
  readonly #device: Device;
  /** The place of the first parameter in each buffer. */
  readonly #owners = new Map<unknown, number>();
  #steps = 0;
  /** Why a step ended with some tensors stepped and others not. */
  #torn?: string;
  /** Under `skipNonFinite`, or after loading a state that was saved under it. */
  #skips?: Skips;

  constructor(
    readonly name: OptimizerName,
    params: Parameters<Parameter>,
    options: OptimizerOptions,
  ) {
    const { controls, settings } = splitOptions(name, methodOf(name).defaults, options);
    this.#controls = controls;
    this.settings = checkedSettings(name, settings);
    const groups = namedGroups(params);
    this.groups = groups.map(({ overrides }) => overrides);
    this.#initial = this.groups.map((group) => checkedSettings(name, settings, group));
    try {
      groups.forEach(({ members }, group) => {
        for (const [label, weights] of members) {
          this.#places.set(weights, this.#slots.length);
          const slot = new Slot(label, weights, group, methodOf(name), this.#initial[group]);
          this.#slots.push(slot);
          methodOf(name).checkStorage?.(label, slot.stored, { ...settings, ...this.groups[group] });
        }
      });
      this.#device = this.#slots[0].main.device;
      const stray = this.#slots.find(({ main }) => main.device !== this.#device);
      if (stray) throw badInput(`parameter ${stray.name} is on another device than the first`);
      this.#checkApart();
      if (controls.skipNonFinite) this.#skips = new Skips(this.#device, this.#slots.length);
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  /** How many steps have been queued, skipped ones included. */
  get steps(): number {
    return this.#steps;
  }

  /** The bytes of the moments, their scales and any accumulated gradients, without the weights. */
  get stateBytes(): number {
    return this.#slots.reduce((bytes, slot) => bytes + slot.stateBytes, 0);
  }

  /** The share of all weights whose state is quantized or factored. */
  get quantizedShare(): number {
    const count = (slots: Slot[]) => slots.reduce((sum, { main }) => sum + main.length, 0);
    return count(this.#slots.filter(({ stepper }) => stepper.quantized)) / count(this.#slots);
  }

  /**
   * Hands over one parameter's gradient for one microbatch; it may be freed at once. The next
   * `step` uses their mean. With `gradientRelease` the parameter is stepped right now.
   */
  addGradient(parameter: Parameter, grad: Tensor): void {
    checkArguments('addGradient(parameter, grad)', arguments, 2);
    if (grad === undefined) this.#slots[this.#placeOf(parameter)].checkGradient(grad);
    this.addGradients(new Map([[parameter, grad]]));
  }

  /** The same for several parameters, all of which are checked first. @internal */
  addGradients(grads: Gradients): void {
    const given = this.#checked(grads);
    const settings: Partial<Settings>[] = [];
    given.forEach((grad, place) => {
      const { group } = this.#slots[place];
      if (grad) settings[group] ??= this.#currentSettings(group);
    });
    this.#orDiscard(() => {
      const due: Due[] = [];
      given.forEach((grad, place) => {
        if (!grad) return;
        const slot = this.#slots[place];
        if (!this.#controls.gradientRelease)
          return this.#accumulate(place, grad, settings[slot.group]);
        due.push({ place, slot, direct: this.#receive(place, grad, settings[slot.group]) });
        if (!this.#releasesTogether) this.#apply(due.splice(0), settings);
      });
      if (due.length > 0) this.#apply(due, settings);
    });
  }

  /** Whether, under `gradientRelease`, this gradient is best handed over last, with others. @internal */
  postpones(parameter: Parameter): boolean {
    const { main, stepper } = this.#slots[this.#placeOf(parameter)];
    return this.#releasesTogether && stepper.fused !== undefined && main.length <= mostPostponed;
  }

  /** Queues one step, with `grads` and all that `addGradient` was given. */
  step(grads?: Gradients): void {
    checkArguments('step(grads)', arguments, 1);
    const given = this.#checked(grads);
    const settings = this.#initial.map((_, group) => this.#currentSettings(group));
    const { gradientRelease, skipNonFinite } = this.#controls;
    for (const slot of this.#slots) if (slot.batches > 0) slot.checkAlive();
    if (!this.#slots.some((slot, place) => given[place] ?? slot.batches > 0)) {
      throw badInput('a step needs at least one gradient');
    }
    this.#orDiscard(() => {
      const due = this.#slots.flatMap((slot, place) => {
        const grad = given[place];
        if (!grad && (gradientRelease || slot.batches === 0)) return [];
        return [{ place, slot, direct: grad && this.#receive(place, grad, settings[slot.group]) }];
      });
      if (gradientRelease && !this.#releasesTogether)
        for (const one of due) this.#apply([one], settings);
      else this.#apply(due, settings);
      if (skipNonFinite) this.#skips?.endStep();
    });
    for (const slot of this.#slots) slot.batches = 0;
    this.#steps++;
  }

  /**
   * Forgets all that `addGradient` was given since the last step, as after a microbatch that threw.
   * What `gradientRelease` has already stepped stays stepped.
   */
  discardGradients(): void {
    for (const slot of this.#slots) {
      if (slot.batches > 0) slot.stepper.accumulator?.clear?.(!this.#controls.skipNonFinite);
      slot.batches = 0;
    }
  }

  /** Waits for the device, and gives how many of the steps so far `skipNonFinite` has skipped. */
  async skippedSteps(): Promise<number> {
    return (await this.#skips?.read()) ?? 0;
  }

  /**
   * Codes cannot hold NaN, so without `skipNonFinite` LPMM and ternary weights skip a gradient that
   * is not finite. This waits for the device and throws if one was skipped since the last call.
   */
  async check(): Promise<void> {
    const reports = this.#slots.flatMap(({ name, batches, stepper: { refusals } }) => {
      // Until its step, LPMM's flags are the scales of a gradient that is still being summed.
      if (!refusals || (batches > 0 && this.#controls.skipNonFinite)) return [];
      const flags = refusals.read();
      assign(refusals, lazy(refusals).abs().lessEqual(largestFloat).select(refusals, 0));
      return [flags.then((values) => (values.every(Number.isFinite) ? [] : [name]))];
    });
    const [found] = await Promise.all([Promise.all(reports), this.skippedSteps()]);
    const names = found.flat();
    if (names.length > 0) {
      throw new LowbitError(
        'non-finite',
        `a gradient of ${names.join(', ')} was not finite, and was skipped`,
      );
    }
  }

  /** The weights and the state as they are stored. The next step changes or replaces the tensors. */
  stateDict(): StateDict {
    const counters = this.#counters();
    liveCounters.set(counters, () => this.#counters());
    return { tensors: this.#tensors(), counters };
  }

  /** Overwrites the weights, the state and the seed. If anything does not fit, nothing changes. */
  loadStateDict(saved: StateDict<HostTensor>): void {
    checkArguments('loadStateDict(saved)', arguments, 1);
    const own = { tensors: this.#tensors(), counters: this.#counters({ evenIfTorn: true }) };
    checkSavedState(saved, own);
    for (const slot of this.#slots) {
      slot.checkAlive();
      for (const [name, tensor] of slot.tensors) {
        const fault = slot.stepper.faultIn?.(tensor, saved.tensors[name].bytes);
        if (fault) throw badInput(`the saved state is damaged: ${name} holds ${fault}`);
      }
    }
    const names = this.#slots.map(({ name }) => name);
    const skipped = saved.tensors[skipCountsName] as HostTensor | undefined;
    const counts = skipped && savedSkipCounts(skipped, saved.counters, names);
    if (counts?.some((count) => count > 0)) this.#skips ??= new Skips(this.#device, names.length);
    this.#skips?.load(counts);
    for (const [name, tensor] of this.#slots.flatMap((slot) => slot.tensors))
      tensor.writeBytes(saved.tensors[name].bytes);
    for (const slot of this.#slots) slot.steps = saved.counters.parameters[slot.name].steps;
    this.#steps = saved.counters.steps;
    this.#controls.seed = saved.counters.seed;
    this.#torn = undefined;
  }

  /** Frees the state. The parameters stay. */
  dispose(): void {
    for (const slot of this.#slots) slot.dispose();
    this.#skips?.dispose();
  }

  /** Under `gradientRelease` each tensor is skipped alone, but plain steps can be joined. */
  get #releasesTogether(): boolean {
    return !this.#controls.skipNonFinite && this.#device.implements('optimizer-step-list');
  }

  /** A gradient that is another parameter must be read before that is stepped, so order is kept. */
  #listsOf(due: readonly Due[], settings: Partial<Settings>[]) {
    const isParameter = ({ direct }: Due) =>
      direct instanceof Tensor && this.#owners.has(direct.storage);
    if (due.length < 2 || !this.#device.implements('optimizer-step-list') || due.some(isParameter))
      return { lists: [], alone: due };
    const like = likeGroups(settings);
    return listsOf(due, (one) =>
      launchKey(one, like[one.slot.group], this.#skips?.seen(one.place)),
    );
  }

  #counters({ evenIfTorn = false } = {}): Counters {
    if (!evenIfTorn) this.#checkWhole();
    const pending = this.#slots.find(({ batches }) => batches > 0);
    if (pending) {
      throw badInput(
        `parameter ${pending.name} has a gradient waiting: step first, or discardGradients`,
      );
    }
    return {
      version: stateVersion,
      optimizer: this.name,
      generator: generatorVersion,
      seed: this.#controls.seed,
      steps: this.#steps,
      parameters: Object.fromEntries(
        this.#slots.map(({ name, stepper, steps }) => [name, { format: stepper.format, steps }]),
      ),
    };
  }

  #tensors(): Record<string, Tensor> {
    const named = this.#slots.flatMap((slot) => slot.tensors);
    const taken = new Set([skipCountsName]);
    for (const [name] of named) {
      if (taken.has(name))
        throw badInput(`two tensors would be saved as ${name}: rename a parameter`);
      taken.add(name);
    }
    return Object.fromEntries(
      this.#skips ? [...named, [skipCountsName, this.#skips.counts]] : named,
    );
  }

  /** Two views of one tensor would each be stepped, with a state of their own. */
  #checkApart(): void {
    this.#slots.forEach(({ name, main }, place) => {
      const first = this.#owners.get(main.storage);
      if (first === undefined) return void this.#owners.set(main.storage, place);
      const other = this.#slots[first];
      if (other.main.region.byteOffset !== main.region.byteOffset) return;
      throw badInput(`parameters ${other.name} and ${name} share their memory: give it once`);
    });
  }

  #checkWhole(): void {
    if (this.#torn === undefined) return;
    throw badInput(`a step failed part of the way (${this.#torn}): load a saved state to go on`);
  }

  /** Runs `work` in a scope. If it throws, no gradient is left for the next step. */
  #orDiscard(work: () => void): void {
    try {
      this.#device.scope(work);
    } catch (error) {
      this.discardGradients();
      throw error;
    }
  }

  #placeOf(parameter: Parameter): number {
    const place = this.#places.get(parameter);
    if (place === undefined) throw badInput("that parameter is not one of this optimizer's");
    return place;
  }

  #inOrder(grads: Gradients | undefined): readonly (Tensor | undefined)[] {
    const ordered: (Tensor | undefined)[] = [];
    if (grads instanceof Map) {
      for (const [parameter, grad] of grads as Map<Parameter, Tensor>)
        ordered[this.#placeOf(parameter)] = grad;
    } else if (grads !== undefined) {
      if (!Array.isArray(grads))
        throw badInput('gradients must be in a list, or in a Map by parameter');
      if (grads.length !== this.#slots.length) {
        throw badInput(
          `${this.#slots.length} parameters need as many gradients, not ${grads.length}`,
        );
      }
      return grads as (Tensor | undefined)[];
    }
    return ordered;
  }

  /** The gradients by place, each of which its parameter can take now. */
  #checked(grads: Gradients | undefined): readonly (Tensor | undefined)[] {
    this.#checkWhole();
    const given = this.#inOrder(grads);
    given.forEach((grad, place) => {
      if (grad === undefined) return;
      const slot = this.#slots[place];
      slot.checkAlive();
      slot.checkGradient(grad);
      const owner = this.#owners.get(grad.storage) ?? place;
      if (owner < place && given[owner]) {
        throw badInput(
          `gradient ${slot.name} is parameter ${this.#slots[owner].name}, which is stepped first`,
        );
      }
      if (this.#controls.gradientRelease && slot.batches > 0) {
        throw badInput(
          `gradientRelease excludes accumulation, but ${slot.name} got two gradients in one step`,
        );
      }
    });
    return given;
  }

  #currentSettings(group: number): Partial<Settings> {
    if (this.groups.length !== this.#initial.length)
      throw badInput('groups cannot be added or removed: make a new optimizer');
    const settings = checkedSettings(this.name, this.settings, this.groups[group]);
    const changed = changedStorage(settings, this.#initial[group]);
    if (changed) throw badInput(`${changed} cannot change once the optimizer is made`);
    const factor = this.#controls.schedule ? this.#controls.schedule(this.#steps + 1) : 1;
    checkNonNegative(`the schedule's factor at step ${this.#steps + 1}`, factor);
    for (const key of ['lr', 'floatLr', 'weightDecay'] as const) {
      if (settings[key] === undefined) continue;
      if (key !== 'weightDecay') settings[key] *= factor;
      if (settings[key] > largestRate) throw badInput(`${key} must be at most ${largestRate}`);
    }
    methodOf(this.name).check?.(settings);
    return settings;
  }

  #context(place: number, settings: Partial<Settings>, gate?: Gate): StepContext {
    const { steps, batches } = this.#slots[place];
    return {
      settings,
      step: steps + 1 - (this.#skips?.seen(place) ?? 0),
      calls: steps + 1,
      gate,
      batches,
      random: randomSources(this.#controls.seed, place, steps + 1, batches),
    };
  }

  #accumulate(place: number, grad: Tensor, settings: Partial<Settings>): void {
    const slot = this.#slots[place];
    this.#device.scope(() =>
      slot.accumulator.add(computed(clamped(grad, this.#controls)), this.#context(place, settings)),
    );
    slot.batches++;
  }

  /** Takes a step's last gradient. Gives it back if it need not go through the accumulator. */
  #receive(place: number, grad: Tensor, settings: Partial<Settings>): Due['direct'] {
    const slot = this.#slots[place];
    if (slot.batches > 0 || slot.stepper.accumulator)
      return void this.#accumulate(place, grad, settings);
    slot.batches = 1;
    return clamped(grad, this.#controls);
  }

  /** Steps parameters that are clipped together, and skipped together. */
  #apply(due: Due[], settings: Partial<Settings>[]): void {
    const { clipNorm, skipNonFinite } = this.#controls;
    const squares = clipNorm !== undefined || skipNonFinite ? squaredNorm(due) : 0;
    const factor = clipNorm === undefined ? undefined : clipFactor(squares, clipNorm);
    const gradientOf = ({ slot, direct }: Due) => {
      if (!direct) return slot.accumulator.finish(slot.batches, factor);
      return factor ? compute(lazy(direct).mul(factor)) : computed(direct);
    };
    const { lists, alone } = this.#listsOf(due, settings);
    const digested = alone.map(
      (one) =>
        one.slot.stepper.digest &&
        this.#device.scope(() =>
          one.slot.stepper.digest?.(
            () => gradientOf(one),
            this.#context(one.place, settings[one.slot.group]),
          ),
        ),
    );
    const gateOf = skipNonFinite
      ? this.#skips?.decide(
          squares,
          due.map(({ place }) => place),
        )
      : undefined;
    try {
      alone.forEach((one, index) => {
        const { place, slot } = one;
        this.#device.scope(() => {
          const context = this.#context(place, settings[slot.group], gateOf?.([place]));
          slot.stepper.step(digested[index] ?? gradientOf(one), context);
        });
        slot.steps++;
      });
      for (const members of lists) {
        const [{ place, slot }] = members;
        this.#device.scope(() => {
          const gate = gateOf?.(members.map((member) => member.place));
          stepList(members, this.#context(place, settings[slot.group], gate), factor);
        });
        for (const member of members) member.slot.steps++;
      }
    } catch (error) {
      // There is no copy of the weights to go back to.
      this.#torn = messageOf(error);
      throw error;
    }
  }
}

/** `params` is a list, an object by name, or a list of groups such as `{ params, lr }`. */
export function createOptimizer(
  name: OptimizerName,
  params: Parameters<Parameter>,
  options: OptimizerOptions = {},
): Optimizer {
  checkArguments('createOptimizer(name, params, options)', arguments, 3);
  return new Optimizer(name, params, options);
}
