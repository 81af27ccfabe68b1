import {
  badInput,
  describeTensor,
  dispose,
  isFloat,
  sameShape,
  storedBytes,
  StoredWeights,
  Tensor,
} from '@lowbit/core';
import { type Accumulator, floatAccumulator } from './accumulator.ts';
import type { Method, Stepper } from './method.ts';
import type { Settings } from './settings.ts';
import type { Parameter } from './weights.ts';

const partsOf = (weights: Parameter): unknown[] => Object.values(weights).flat();

/** One parameter, with all that the optimizer keeps for it. */
export class Slot {
  /** How often it has been stepped, skipped steps included. */
  steps = 0;
  /** How many gradients it has had since the optimizer's last step. */
  batches = 0;
  readonly stored: StoredWeights;
  readonly main: Tensor;
  readonly stepper: Stepper;
  /** Of weights in fewer bits, as they were given. */
  readonly #parts: unknown[];
  readonly #weightTensors: Tensor[];
  #total?: Tensor;

  constructor(
    readonly name: string,
    readonly weights: Parameter,
    readonly group: number,
    method: Method,
    settings: Partial<Settings>,
  ) {
    this.stored = StoredWeights.of(weights, `parameter ${name}`, method.weightKinds);
    this.#parts = weights instanceof Tensor ? [] : partsOf(weights);
    this.#weightTensors = Object.values(this.stored.parts);
    this.main = this.stored.main;
    const { device } = this.main;
    this.stepper = device.scope(() => {
      const stepper = method.create(this.stored, settings);
      device.keep(stepper.state);
      return stepper;
    });
  }

  /** An f32 one is made only if it is ever needed. */
  get accumulator(): Accumulator {
    if (this.stepper.accumulator) return this.stepper.accumulator;
    const { device, shape } = this.main;
    return floatAccumulator((this.#total ??= device.keep(device.empty(shape))));
  }

  get stateBytes(): number {
    return storedBytes(this.stepper.state, this.#total);
  }

  get tensors(): [name: string, Tensor][] {
    return Object.entries({ ...this.stored.parts, ...this.stepper.state }).map(([part, tensor]) => [
      part ? `${this.name}/${part}` : this.name,
      tensor,
    ]);
  }

  /** Throws if a tensor has been disposed or replaced. */
  checkAlive(): void {
    if (
      this.#parts.length > 0 &&
      partsOf(this.weights).some((part, i) => part !== this.#parts[i])
    ) {
      throw badInput(`a part of parameter ${this.name} was replaced: write to its tensors instead`);
    }
    for (const tensor of this.#weightTensors) void tensor.region;
    const { state } = this.stepper;
    for (const part in state) void state[part].region;
  }

  checkGradient(grad: unknown): void {
    const { device, shape, storage } = this.main;
    if (!(grad instanceof Tensor)) throw badInput(`gradient ${this.name} must be a tensor`);
    if (!sameShape(grad.shape, shape) || !isFloat(grad.dtype)) {
      throw badInput(
        `gradient ${this.name} must be f32, bf16 or f16 [${shape.join(', ')}], not ${describeTensor(grad)}`,
      );
    }
    if (grad.device !== device) throw badInput(`gradient ${this.name} is on another device`);
    if (grad.storage === storage) throw badInput(`gradient ${this.name} is the parameter itself`);
    void grad.region;
  }

  dispose(): void {
    dispose(this.stepper.state, this.#total);
  }
}
