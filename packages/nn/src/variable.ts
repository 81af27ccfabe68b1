import {
  badInput,
  checkOptions,
  compute,
  describeValue,
  type Device,
  dispose,
  type Expression,
  type FloatTensor,
  lazy,
  type QuantizedTensor,
  StoredWeights,
  Tensor,
  type WeightFormat,
  type Weights,
} from '@lowbit/core';
import { checkArity, checkFlags } from '@lowbit/fqt/options';

/** A value in a model. Inside `backward` it is known to the tape, which follows it to the loss. */
export abstract class Variable {
  abstract readonly device: Device;
  abstract readonly shape: readonly number[];
  /** Whether the loss's gradient with respect to it is wanted. */
  abstract readonly needsGradient: boolean;
  /** Its elements. They may be computed or decoded now, so ask inside a scope. */
  abstract readonly value: Tensor;

  /** Its elements for use in an expression, which then fuses any work that is still lazy. */
  get lazy(): Expression {
    return lazy(this.value);
  }

  /** Its elements as the right side of a product, which reads stored weights as they are. */
  get operand(): Tensor | QuantizedTensor {
    return this.value;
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

/** Weights that are yet to be loaded, and the form that they will then get. */
export class Placeholder {
  constructor(
    readonly device: Device,
    readonly shape: readonly number[],
    readonly format: WeightFormat = 'f32',
  ) {}
}

/** A model's weights. It takes over their tensors, which no scope frees any more. */
export class Parameter extends Variable {
  /** Set it to false to freeze the weights. bf16, f16 and quantized ones start frozen. */
  needsGradient: boolean;
  readonly decay: boolean;
  readonly embedding: boolean;
  /** During a trainer's step: its layer gives the votes of "No Backward" for a gradient. @internal */
  takesVotes = false;
  /** Not `#` private, so that `dispose` and `storedBytes` find its tensors. */
  private held: StoredWeights | Placeholder;

  constructor(weights: Weights | Placeholder, options: ParameterOptions = {}) {
    super();
    checkArity('Parameter', arguments.length, 2);
    this.held =
      weights instanceof Placeholder ? weights : StoredWeights.of(weights, "a Parameter's weights");
    checkParameterOptions(options);
    this.device.keep(this.held);
    this.needsGradient = !this.frozenForm;
    this.decay = options.decay ?? this.shape.length > 1;
    this.embedding = options.embedding ?? false;
  }

  get device(): Device {
    return this.held.device;
  }

  get shape(): readonly number[] {
    return this.held.shape;
  }

  /** False from an empty `Initializer` until a state dict fills it. */
  get loaded(): boolean {
    return this.held instanceof StoredWeights;
  }

  /** The weights, tagged with their form. */
  get stored(): StoredWeights {
    if (this.held instanceof StoredWeights) return this.held;
    throw notLoaded(`a parameter [${this.shape.join(', ')}]`);
  }

  /** The same without the tag. A trainer may put its optimizer's own form here. */
  get weights(): Weights {
    return this.stored.data;
  }

  set weights(weights: Weights) {
    this.held = StoredWeights.of(weights, "a Parameter's weights");
  }

  get value(): FloatTensor {
    return this.stored.values();
  }

  override get operand(): Tensor | QuantizedTensor {
    return this.stored.operand();
  }

  /** The form that loaded weights are converted to. @internal */
  get format(): WeightFormat {
    return this.held.format;
  }

  /** Whether it has, or will have, a form that no optimizer steps. @internal */
  get frozenForm(): boolean {
    return this.format !== 'f32';
  }

  /** Moves the weights to the form that `convert` makes of their f32 values. @internal */
  store(convert: (weights: Tensor) => Weights): void {
    this.replace(() => StoredWeights.of(convert(this.stored.masterValues())));
  }

  /** Converts the weights now, or else when they are loaded. @internal */
  convertTo(format: WeightFormat, importance?: Tensor): void {
    const { device, shape, loaded } = this;
    this.replace(() =>
      loaded ? this.stored.convertedTo(format, importance) : new Placeholder(device, shape, format),
    );
  }

  /** Takes what `make` gives in a scope, and frees the old weights. @internal */
  replace(make: () => StoredWeights | Placeholder): void {
    const next = this.device.keep(this.device.scope(make));
    if (!(next instanceof StoredWeights && this.loaded && next.data === this.weights))
      this.dispose();
    this.held = next;
    if (this.frozenForm) this.needsGradient = false;
  }

  dispose(): void {
    if (this.loaded) dispose(this.weights);
  }
}

export function notLoaded(subject: string): Error {
  return badInput(
    `${subject} has no weights yet, as its Initializer was empty: call loadStateDict or loadFrom first`,
  );
}
