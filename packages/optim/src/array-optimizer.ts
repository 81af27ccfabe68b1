// The optimizers for weights and gradients that live in ordinary arrays.
import { badInput, type Device, dispose, type HostTensor, Tensor } from '@lowbit/core';
import { namedGroups, type Parameters } from './groups.ts';
import { type OptimizerName, storeWeights } from './methods/index.ts';
import { integerWeights } from './methods/ternary/integer-weights.ts';
import { Optimizer } from './optimizer.ts';
import { readStateDict, type StateDict } from './saved-state.ts';
import type { OptimizerOptions, Settings } from './settings.ts';
import { mainTensorOf, masterWeightsOf, type Parameter, shapeOf } from './weights.ts';

/** Give a shape where the method works by rows and columns. */
export type ArrayParameter =
  Float32Array | { readonly values: Float32Array; readonly shape: readonly number[] };

/** A longer array with no shape is not taken for a bias, which some papers exempt. */
const longestVector = 4096;

function shaped(name: string, given: ArrayParameter) {
  const values = given instanceof Float32Array ? given : given?.values;
  if (!(values instanceof Float32Array))
    throw badInput(`parameter ${name} must be a Float32Array, or { values, shape }`);
  if (!(given instanceof Float32Array)) return given;
  return { values, shape: values.length > longestVector ? [1, values.length] : [values.length] };
}

/** The least magnitude that rounds to an infinite bf16. */
const bf16Overflow = 2 ** 128 - 2 ** 119;

function checkFinite(what: string, values: Float32Array, limit = Infinity): void {
  for (let i = 0; i < values.length; i++) {
    if (!(Math.abs(values[i]) < limit)) throw badInput(`element ${i} of ${what} is ${values[i]}`);
  }
}

export class ArrayOptimizer {
  readonly #device: Device;
  readonly #inner: Optimizer;
  readonly #members: { name: string; values: Float32Array; weights: Parameter }[] = [];
  readonly #skipNonFinite: boolean;
  #busy = false;

  constructor(
    device: Device,
    name: OptimizerName,
    params: Parameters<ArrayParameter>,
    options: OptimizerOptions,
  ) {
    this.#device = device;
    this.#inner = device.scope(() => {
      const groups = namedGroups(params).map(({ overrides, members }) => {
        const settings = { ...options, ...overrides };
        const stored = members.map(([label, given]) => {
          const { values, shape } = shaped(label, given);
          checkFinite(`parameter ${label}`, values, bf16Overflow);
          const weights =
            name === 'ternary' && settings.quantize !== false
              ? integerWeights(device, values, shape)
              : device.scope(() => storeWeights(name, device.tensor(values, shape), settings));
          this.#members.push({ name: label, values, weights });
          return [label, weights] as const;
        });
        return { ...overrides, params: new Map(stored) };
      });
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
    this.#device.scope(() => {
      for (const [place, grad] of this.#uploaded(grads).entries()) {
        if (grad) this.#inner.addGradient(this.#members[place].weights, grad);
      }
    });
  }

  /** Takes one step, and overwrites the arrays. Without `skipNonFinite`, it refuses what that skips. */
  async step(grads?: readonly (Float32Array | undefined)[]): Promise<void> {
    this.#checkIdle();
    this.#device.scope(() => {
      const tensors = grads && this.#uploaded(grads);
      this.#inner.step(tensors);
    });
    await this.#writeBack();
  }

  /** A copy of the weights and the state, as they are stored. */
  stateDict(): Promise<StateDict<HostTensor>> {
    return readStateDict(this.#inner.stateDict());
  }

  /** Also overwrites the arrays. */
  async loadStateDict(saved: StateDict<HostTensor>): Promise<void> {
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
    this.#checkIdle();
    const count = this.#members.length;
    if (!Array.isArray(grads) || grads.length !== count)
      throw badInput(`${count} parameters need a list of as many gradients`);
    return this.#members.map(({ name, values, weights }, place) => {
      const grad: unknown = grads[place];
      if (grad === undefined) return undefined;
      if (!(grad instanceof Float32Array) || grad.length !== mainTensorOf(weights).length) {
        throw badInput(`gradient ${name} must be a Float32Array of ${values.length} elements`);
      }
      if (!this.#skipNonFinite) checkFinite(`gradient ${name}`, grad);
      // The caller may have changed the array. Weights in fewer bits belong to the optimizer.
      if (weights instanceof Tensor) weights.write(values);
      return this.#device.tensor(grad, shapeOf(weights));
    });
  }

  async #writeBack(): Promise<void> {
    this.#busy = true;
    try {
      for (const { values, weights } of this.#members) {
        const [fresh] = this.#device.scope(() => [masterWeightsOf(weights).read()]);
        values.set(await fresh);
      }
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
  return new ArrayOptimizer(device, name, params, options);
}
