import {
  badInput,
  checkChoice,
  describeTensor,
  dispose,
  type OptimizerStepSpec,
  stateOperands,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import {
  adamwDefaults,
  adamwScalars,
  type AdamwSettings,
  checkSettings,
  type OptimizerName,
  optimizerNames,
  stateFormatOf,
} from './adamw.ts';
import type { SplitWeights } from './split-weights.ts';

/** f32 weights, or split ones. Steps change them in place. */
export type Parameter = Tensor | SplitWeights;

interface Slot {
  spec: Omit<OptimizerStepSpec, 'grad'>;
  weights: { param: Tensor; correction?: Tensor };
  state: Record<string, Tensor>;
}

function slotOf(name: OptimizerName, parameter: Parameter, index: number): Slot {
  const split = !(parameter instanceof Tensor);
  const weights = split
    ? { param: parameter.high, correction: parameter.correction }
    : { param: parameter };
  if (weights.param?.dtype !== (split ? 'bf16' : 'f32')) {
    throw badInput(`parameter ${index} must be an f32 tensor, or the result of splitWeights`);
  }
  const { device, shape, length } = weights.param;
  const format = stateFormatOf(name, shape, length);
  const state = Object.entries(stateOperands(format, shape)).map(
    ([part, operand]) => [part, device.zeros([operand.length], operand.dtype)] as const,
  );
  return {
    spec: {
      op: 'optimizer-step',
      rule: 'adamw',
      shape,
      weights: split ? 'split' : 'f32',
      state: format,
    },
    weights,
    state: Object.fromEntries(state),
  };
}

export class Optimizer {
  /** May be changed between steps. */
  readonly settings: AdamwSettings;
  readonly #slots: Slot[] = [];
  #steps = 0;

  constructor(name: OptimizerName, params: readonly Parameter[], options: Partial<AdamwSettings>) {
    checkChoice('the optimizer', name, optimizerNames);
    const given = Object.entries(options).filter(([, value]) => value !== undefined);
    for (const [key] of given) checkChoice('an option', key, Object.keys(adamwDefaults));
    this.settings = { ...adamwDefaults, ...Object.fromEntries(given) };
    checkSettings(this.settings);
    this.#slots = params.map((parameter, index) => slotOf(name, parameter, index));
  }

  /** The bytes of the moments and their scales, without the weights. */
  get stateBytes(): number {
    return storedBytes(this.#slots.map(({ state }) => state));
  }

  /** Queues one step, with an f32 or bf16 gradient for each parameter. */
  step(grads: readonly Tensor[]): void {
    checkSettings(this.settings);
    if (grads.length !== this.#slots.length) {
      throw badInput(
        `${this.#slots.length} parameters need as many gradients, not ${grads.length}`,
      );
    }
    this.#slots.forEach(({ weights: { param } }, index) => {
      const grad = grads[index];
      if (
        grad.shape.join() !== param.shape.join() ||
        (grad.dtype !== 'f32' && grad.dtype !== 'bf16')
      ) {
        throw badInput(
          `gradient ${index} must be f32 or bf16 [${param.shape.join(', ')}], not ${describeTensor(grad)}`,
        );
      }
    });
    const scalars = adamwScalars(this.settings, ++this.#steps);
    this.#slots.forEach(({ spec, weights, state }, index) => {
      const grad = grads[index];
      const gradType = grad.dtype as 'f32' | 'bf16';
      weights.param.device.run(
        { ...spec, grad: gradType },
        { ...weights, ...state, grad },
        scalars,
      );
    });
  }

  /** Frees the state. The parameters stay. */
  dispose(): void {
    dispose(this.#slots.map(({ state }) => state));
  }
}

export function createOptimizer(
  name: OptimizerName,
  params: readonly Parameter[],
  options: Partial<AdamwSettings> = {},
): Optimizer {
  return new Optimizer(name, params, options);
}
