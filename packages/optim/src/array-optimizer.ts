// The optimizers for weights and gradients that live in ordinary arrays.
import {
  badInput,
  checkArguments,
  checkOptions,
  type Device,
  dispose,
  type HostTensor,
  StoredWeights,
  type Tensor,
} from '@lowbit/core';
import { checkDevice } from './checks.ts';
import { type ArrayParameter, ArrayWeights, checkApart, checkFinite } from './array-weights.ts';
import { namedGroups, type Parameters } from './groups.ts';
import { methodOf, type OptimizerName } from './methods/index.ts';
import { Optimizer } from './optimizer.ts';
import { readStateDict, type StateDict } from './saved-state.ts';
import { type OptimizerOptions, optionNames, type Settings } from './settings.ts';

/** An optimizer that updates `Float32Array`s in place. Get one from `createArrayOptimizer`. */
export class ArrayOptimizer {
  readonly #device: Device;
  readonly #inner: Optimizer;
  readonly #members: ArrayWeights[] = [];
  readonly #skipNonFinite: boolean;
  #busy = false;

  constructor(
    device: Device,
    name: OptimizerName,
    params: Parameters<ArrayParameter>,
    options: OptimizerOptions,
  ) {
    checkDevice(device);
    checkOptions(name, options, optionNames(methodOf(name).defaults));
    this.#device = device;
    this.#inner = device.scope(() => {
      const groups = namedGroups(params).map(({ overrides, members }) => {
        const stored = members.map(([label, given]) => {
          const member = new ArrayWeights(label, given, device, name, { ...options, ...overrides });
          this.#members.push(member);
          return [label, member.weights] as const;
        });
        return { ...overrides, params: new Map(stored) };
      });
      checkApart(this.#members);
      const inner = new Optimizer(name, groups, options);
      device.keep(this.#members);
      return inner;
    });
    this.#skipNonFinite = options.skipNonFinite ?? false;
  }

  get settings(): Partial<Settings> {
    return this.#inner.settings;
  }

  get groups(): readonly Partial<Settings>[] {
    return this.#inner.groups;
  }

  get steps(): number {
    return this.#inner.steps;
  }

  get stateBytes(): number {
    return this.#inner.stateBytes;
  }

  /** How many of the steps so far `skipNonFinite` has skipped. */
  skippedSteps(): Promise<number> {
    return this.#inner.skippedSteps();
  }

  /** Adds one microbatch's gradients, in the order of the parameters, to the next step's. */
  accumulate(grads: readonly (Float32Array | undefined)[]): void {
    checkArguments('accumulate(grads)', arguments, 1);
    this.#checkIdle();
    this.#device.scope(() => {
      const tensors = this.#uploaded(grads);
      this.#takeChanges();
      this.#inner.addGradients(tensors);
    });
  }

  /** Forgets the microbatches since the last step. */
  discardGradients(): void {
    this.#inner.discardGradients();
  }

  /** Takes one step, and overwrites the arrays. Without `skipNonFinite`, it refuses what that skips. */
  async step(grads?: readonly (Float32Array | undefined)[]): Promise<void> {
    checkArguments('step(grads)', arguments, 1);
    this.#checkIdle();
    this.#device.scope(() => {
      const tensors = grads === undefined ? undefined : this.#uploaded(grads);
      this.#takeChanges();
      this.#inner.step(tensors);
    });
    await this.#writeBack();
  }

  /** A copy of the weights and the state, as they are stored. */
  stateDict(): Promise<StateDict<HostTensor>> {
    // While a step is awaited, the arrays are about to be overwritten.
    if (!this.#busy) this.#takeChanges();
    return readStateDict(this.#inner.stateDict());
  }

  /** Also overwrites the arrays. */
  async loadStateDict(saved: StateDict<HostTensor>): Promise<void> {
    checkArguments('loadStateDict(saved)', arguments, 1);
    this.#checkIdle();
    this.#inner.loadStateDict(saved);
    await this.#writeBack();
  }

  dispose(): void {
    this.#inner.dispose();
    dispose(this.#members);
  }

  #checkIdle(): void {
    if (this.#busy) throw badInput('await each step before the next');
  }

  #uploaded(grads: readonly (Float32Array | undefined)[]): (Tensor | undefined)[] {
    const count = this.#members.length;
    if (!Array.isArray(grads) || grads.length !== count)
      throw badInput(`${count} parameters need a list of as many gradients`);
    return this.#members.map(({ name, weights, length }, place) => {
      const grad: unknown = grads[place];
      if (grad === undefined) return undefined;
      if (!(grad instanceof Float32Array) || grad.length !== length) {
        throw badInput(`gradient ${name} must be a Float32Array of ${length} elements`);
      }
      if (!this.#skipNonFinite) checkFinite(`gradient ${name}`, grad);
      return this.#device.tensor(grad, StoredWeights.of(weights).shape);
    });
  }

  /** Takes up what the caller has written to the arrays. If any is refused, none is taken. */
  #takeChanges(): void {
    this.#device.scope(() => {
      for (const take of this.#members.map((member) => member.prepareChange())) take?.();
    });
  }

  async #writeBack(): Promise<void> {
    this.#busy = true;
    try {
      const fresh = await Promise.all(this.#members.map((member) => member.read()));
      this.#members.forEach((member, place) => member.overwriteArray(fresh[place]));
    } finally {
      this.#busy = false;
    }
  }
}

/** As `createOptimizer`, for `Float32Array`s. `device` holds the state and does the work. */
export function createArrayOptimizer(
  device: Device,
  name: OptimizerName,
  params: Parameters<ArrayParameter>,
  options: OptimizerOptions = {},
): ArrayOptimizer {
  checkArguments('createArrayOptimizer(device, name, params, options)', arguments, 4);
  return new ArrayOptimizer(device, name, params, options);
}
