import {
  badInput,
  checkOptions,
  compute,
  describeTensor,
  describeValue,
  type Device,
  dispose,
  type Expression,
  lazy,
  Tensor,
} from '@lowbit/core';
import { checkArity, checkFlags, checkTensor } from '@lowbit/fqt/options';
import {
  masterWeightsOf,
  shapeOf,
  type Parameter as StoredWeights,
  weightsOf,
} from '@lowbit/optim';

/** A value in a model. Inside `backward` it is known to the tape, which follows it to the loss. */
export abstract class Variable {
  abstract readonly device: Device;
  abstract readonly shape: readonly number[];
  /** Whether the loss's gradient with respect to it is wanted. */
  abstract readonly needsGradient: boolean;
  /** Its elements. They may be computed or decoded now, so ask inside a scope. */
  abstract readonly value: Tensor;

  /** Its elements for use in an expression, which then takes in any work still put off. */
  get lazy(): Expression {
    return lazy(this.value);
  }
}

/** A plain tensor counts as a constant. */
export type Input = Variable | Tensor;

/** A constant, or the result of an operation. */
export class Activation extends Variable {
  readonly shape: readonly number[];
  readonly #device: Device;
  private computed?: Tensor;

  constructor(
    device: Device,
    private readonly source: Tensor | Expression,
    readonly needsGradient = false,
  ) {
    super();
    this.#device = device;
    this.shape = source.shape;
  }

  get device(): Device {
    return this.#device;
  }

  get value(): Tensor {
    if (this.source instanceof Tensor) return this.source;
    if (!this.computed || this.computed.storage.disposed) this.computed = compute(this.source);
    return this.computed;
  }

  override get lazy(): Expression {
    return lazy(this.computed?.storage.disposed === false ? this.computed : this.source);
  }
}

export function variableOf(input: Input): Variable {
  if (input instanceof Variable) return input;
  if (input instanceof Tensor) return new Activation(input.device, input);
  const given =
    (input as unknown) instanceof Promise
      ? 'a promise: a forward pass cannot await'
      : describeValue(input);
  throw badInput(`expected a tensor or the result of a layer, not ${given}`);
}

/**
 * What an operation saves so that its backward pass can read `variable.value`. A parameter needs
 * nothing: it is decoded again, so that no f32 copy of stored weights waits on the tape.
 */
export function savedValue(variable: Variable): Tensor | undefined {
  return variable instanceof Parameter ? undefined : variable.value;
}

export interface ParameterOptions {
  /** Whether weight decay applies. By default it does to all but vectors. */
  decay?: boolean;
  /** A table of which each step uses few rows. Some optimizers keep its state in f32. */
  embedding?: boolean;
}

export function checkParameterOptions(options: ParameterOptions | undefined): void {
  checkOptions('a Parameter', options, ['decay', 'embedding']);
  const { decay = false, embedding = false } = options ?? {};
  checkFlags({ decay, embedding });
}

/** Weights that are learned. It takes over the tensor, which no scope frees any more. */
export class Parameter extends Variable {
  /** Set it to false to freeze the weights. */
  needsGradient = true;
  /** f32 at first. A trainer may put its optimizer's own storage here. */
  weights: StoredWeights;
  readonly decay: boolean;
  readonly embedding: boolean;
  readonly #device: Device;

  constructor(weights: Tensor, options: ParameterOptions = {}) {
    super();
    checkArity('Parameter', arguments.length, 2);
    checkTensor("a Parameter's weights", weights);
    if (weights.dtype !== 'f32')
      throw badInput(`a Parameter's weights must be f32, not ${describeTensor(weights)}`);
    checkParameterOptions(options);
    this.#device = weights.device;
    this.weights = weights.device.keep(weights);
    this.decay = options.decay ?? weights.shape.length > 1;
    this.embedding = options.embedding ?? false;
  }

  get device(): Device {
    return this.#device;
  }

  get shape(): readonly number[] {
    return shapeOf(this.weights);
  }

  get value(): Tensor {
    return weightsOf(this.weights);
  }

  /** Moves the weights to the storage that `convert` makes of their f32 values. @internal */
  store(convert: (weights: Tensor) => StoredWeights): void {
    const stored = this.#device.keep(
      this.#device.scope(() => convert(masterWeightsOf(this.weights))),
    );
    if (stored !== this.weights) this.dispose();
    this.weights = stored;
  }

  dispose(): void {
    dispose(this.weights);
  }
}
