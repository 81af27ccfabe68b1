import {
  checkInteger,
  checkOptions,
  checkTensorType,
  Device,
  elementCount,
  type FloatTensor,
  type HostTensor,
  normalValues,
  type RandomSource,
  Tensor,
} from '@lowbit/core';
import { checkArity, checkFlags, checkKind, checkOneInput, checkRange } from '@lowbit/fqt/options';
import {
  type LoadOptions,
  type LoadReport,
  loadFromSource,
  loadStateDictInto,
  type SavedWeights,
  type WeightsSource,
} from './load-state-dict.ts';
import { type ModuleStateDict, stateDictOf, type StateDictOptions } from './state-dict.ts';
import { scoped, unrecorded } from './tape.ts';
import {
  checkParameterOptions,
  type Input,
  Parameter,
  type ParameterOptions,
  Placeholder,
  type Variable,
  variableOf,
} from './variable.ts';

const largestValue = 1e30;

export interface InitializerOptions {
  /** Default 0. */
  seed?: number;
  /** Parameters get a shape but no memory, and must be loaded before use. Default false. */
  empty?: boolean;
}

/** Makes a model's parameters on a device, and gives each user of random numbers its own stream. */
export class Initializer {
  readonly seed: number;
  readonly empty: boolean;
  /** Clear of the streams that optimizers and quantized layers number from 0. */
  #stream = 2 ** 40;

  constructor(
    readonly device: Device,
    options: InitializerOptions = {},
  ) {
    checkArity('Initializer', arguments.length, 2);
    checkKind("an Initializer's first argument", device, device instanceof Device, 'a device');
    checkOptions('Initializer', options, ['seed', 'empty']);
    const { seed = 0, empty = false } = options;
    checkInteger('seed', seed, 0, Number.MAX_SAFE_INTEGER);
    checkFlags({ empty });
    this.seed = seed;
    this.empty = empty;
  }

  source(): Required<Omit<RandomSource, 'step'>> {
    return { seed: this.seed, stream: this.#stream++ };
  }

  normal(shape: readonly number[], std: number, options?: ParameterOptions): Parameter {
    checkArity('normal', arguments.length, 3);
    checkRange('deviation', std, 0, largestValue);
    checkParameterOptions(options);
    checkTensorType('f32', shape);
    // An empty parameter takes its stream too, so that later layers draw the same numbers.
    const source = this.source();
    return this.#parameter(shape, (length) => normalValues(length, source, std), options);
  }

  constant(shape: readonly number[], value: number, options?: ParameterOptions): Parameter {
    checkArity('constant', arguments.length, 3);
    checkKind(
      'the value',
      value,
      typeof value === 'number' && Number.isFinite(Math.fround(value)),
      'a finite number',
    );
    checkParameterOptions(options);
    checkTensorType('f32', shape);
    return this.#parameter(shape, (length) => new Float32Array(length).fill(value), options);
  }

  #parameter(
    shape: readonly number[],
    values: (length: number) => Float32Array,
    options?: ParameterOptions,
  ): Parameter {
    if (this.empty) return new Parameter(new Placeholder(this.device, [...shape]), options);
    const tensor = this.device.empty(shape);
    tensor.write(values(tensor.length));
    return new Parameter(tensor, options);
  }
}

/** The arguments that every layer's constructor has: how many, an initializer first, and options. */
export function checkLayer<Options extends object>(
  name: string,
  [given, most]: readonly [number, number],
  init: Initializer,
  options?: Options,
  keys: readonly (keyof Options & string)[] = [],
): void {
  checkKind(`the first argument of ${name}`, init, init instanceof Initializer, 'an Initializer');
  checkArity(name, given, most, keys.length > 0 ? `the last is { ${keys.join(', ')} }` : undefined);
  checkOptions(name, options, keys);
}

/** What a module carries from step to step besides its parameters. `counters` is plain JSON. */
export interface ModuleState<T = Tensor> {
  tensors: Record<string, T>;
  counters: object;
}

/**
 * A layer or a model. It owns the parameters, modules and tensors in its public fields, and in
 * arrays there, and they are named by those fields: `blocks.0.weight`.
 */
export abstract class Module {
  /** Dropout and batch normalization behave differently when it is false. */
  training = true;

  abstract forward(x: Input): Variable;

  /** For a module with state that belongs in checkpoints. The tensors are the live ones. */
  ownState?(): ModuleState | undefined;
  /** Takes back what `ownState` gave. The tensors' names, types and shapes have been checked. */
  loadOwnState?(saved: ModuleState<HostTensor>): void;

  /** Throws if `loadOwnState` would, before any part of the model has changed. @internal */
  checkOwnState?(saved: ModuleState<HostTensor>): void;

  train(training = true): this {
    checkArity('train', arguments.length, 1);
    checkFlags({ training });
    for (const module of this.modules().values()) module.training = training;
    return this;
  }

  eval(): this {
    checkArity('eval', arguments.length, 0);
    return this.train(false);
  }

  /** The output in evaluation mode, with everything else freed. */
  predict(x: Input, ...surplus: unknown[]): FloatTensor {
    checkOneInput('predict', [x, ...surplus]);
    return inEvalMode(this, variableOf(x).device, () => this.forward(x));
  }

  /** This module, under the empty name, and all inside it. */
  modules(): Map<string, Module> {
    checkArity('modules', arguments.length, 0);
    return this.#named((member) => member instanceof Module);
  }

  parameters(): Map<string, Parameter> {
    checkArity('parameters', arguments.length, 0);
    return this.#named((member) => member instanceof Parameter);
  }

  get parameterCount(): number {
    return [...this.parameters().values()].reduce((sum, { shape }) => sum + elementCount(shape), 0);
  }

  /** Copies the parameters, as they are stored, and the modules' state, as at the call. */
  async stateDict(options?: StateDictOptions): Promise<ModuleStateDict> {
    checkArity('stateDict', arguments.length, 1);
    return stateDictOf(this, options);
  }

  /** Takes tensors by name. If they do not fit, nothing changes. */
  loadStateDict(saved: SavedWeights, options?: LoadOptions): LoadReport {
    checkArity('loadStateDict', arguments.length, 2);
    return loadStateDictInto(this, saved, options);
  }

  /**
   * As `loadStateDict`, from what `openSafetensors` gives, with one parameter in memory at a time.
   * Names and shapes are checked first, but a read that fails leaves the earlier ones loaded.
   */
  async loadFrom(file: WeightsSource, options?: LoadOptions): Promise<LoadReport> {
    checkArity('loadFrom', arguments.length, 2);
    return loadFromSource(this, file, options);
  }

  /** Frees all that it owns. */
  dispose(): void {
    for (const member of Object.values(this).flat(Infinity)) {
      if (member instanceof Module || member instanceof Parameter || member instanceof Tensor) {
        member.dispose();
      }
    }
  }

  /** A member that is shared has the first of its names. */
  #named<T>(wanted: (member: unknown) => member is T): Map<string, T> {
    const found = new Map<string, T>();
    const seen = new Set<unknown>();
    const visit = (name: string, member: unknown): void => {
      if (seen.has(member)) return;
      seen.add(member);
      if (wanted(member)) found.set(name, member);
      if (!(member instanceof Module || Array.isArray(member))) return;
      for (const [key, inner] of Object.entries(member))
        visit(name ? `${name}.${key}` : key, inner);
    };
    visit('', this);
    return found;
  }
}

/** What `forward` gives with `model` in evaluation mode and no tape. All else is freed. */
export function inEvalMode(model: Module, device: Device, forward: () => Variable): Tensor {
  const modes = [...model.modules().values()].map((module) => [module, module.training] as const);
  if (modes.some(([, training]) => training)) model.eval();
  try {
    return device.scope(() => unrecorded(() => forward().value));
  } finally {
    for (const [module, training] of modes) module.training = training;
  }
}

export function checkModule(model: unknown): void {
  checkKind('the model', model, model instanceof Module, 'a Module');
}

/** A module, or a function such as `relu`. */
export type Layer = Module | ((x: Input) => Variable);

/** Layers in a row. Each one's input is freed as soon as it has run, unless it was saved. */
export class Sequential extends Module {
  readonly layers: readonly Layer[];

  constructor(...layers: Layer[]) {
    super();
    for (const layer of layers) {
      const holds = layer instanceof Module || typeof layer === 'function';
      checkKind('each layer', layer, holds, 'a Module or a function');
    }
    this.layers = layers;
  }

  forward(x: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [x, ...surplus]);
    const input = variableOf(x);
    const through = (count: number): Variable => {
      if (count === 0) return input;
      const layer = this.layers[count - 1];
      return scoped(input.device, () =>
        layer instanceof Module ? layer.forward(through(count - 1)) : layer(through(count - 1)),
      );
    };
    return through(this.layers.length);
  }
}
