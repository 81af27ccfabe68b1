import {
  badInput,
  describeTensor,
  dispose,
  isFloat,
  sameShape,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import { type Accumulator, floatAccumulator } from './accumulator.ts';
import type { Method, Stepper } from './method.ts';
import type { Settings } from './settings.ts';
import {
  kindOf,
  mainTensorOf,
  type Parameter,
  tensorsOfWeights,
  type WeightKind,
} from './weights.ts';

const kindNames: Record<WeightKind, string> = {
  f32: 'an f32 tensor',
  split: 'split weights',
  linear: 'linear codes from storeWeights',
  integer: 'integer weights',
};

/** One parameter, with all that the optimizer keeps for it. */
export class Slot {
  /** How often it has been stepped, skipped steps included. */
  steps = 0;
  /** How many gradients it has had since the optimizer's last step. */
  batches = 0;
  readonly main: Tensor;
  readonly stepper: Stepper;
  #total?: Tensor;

  constructor(
    readonly name: string,
    readonly weights: Parameter,
    readonly group: number,
    method: Method,
    settings: Partial<Settings>,
  ) {
    const kind = kindOf(weights);
    if (!kind || !method.weightKinds.includes(kind)) {
      const wanted = method.weightKinds.map((each) => kindNames[each]).join(' or ');
      throw badInput(`parameter ${name} must be ${wanted}`);
    }
    this.main = mainTensorOf(weights);
    const { device } = this.main;
    this.stepper = device.scope(() => {
      const stepper = method.create(weights, settings);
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
    return Object.entries({ ...tensorsOfWeights(this.weights), ...this.stepper.state }).map(
      ([part, tensor]) => [part ? `${this.name}/${part}` : this.name, tensor],
    );
  }

  /** Throws if a tensor has been disposed. */
  checkAlive(): void {
    for (const parts of [tensorsOfWeights(this.weights), this.stepper.state])
      for (const part in parts) void parts[part].region;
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
