// What post-training methods share: the integer form that runs in a layer's place, and the pass
// that shows them the layer's inputs.
import { badInput, bitsOf, type HostTensor, isRecord, Tensor } from '@lowbit/core';
import { checkKind, checkOneInput } from '@lowbit/fqt/options';
import { Module, type ModuleState } from './module.ts';
import { isRecorded, operation } from './tape.ts';
import { type Input, Variable, variableOf } from './variable.ts';

export interface InferenceKernel {
  /** For messages. */
  readonly method: string;
  /** Objects and arrays with every tensor that it made from the layer's weights. */
  readonly tensors: object;
  /** Checked when a state dict is loaded: all else that gives those tensors their meaning. */
  readonly settings: Readonly<Record<string, unknown>>;
  forward(x: Tensor): Tensor;
  dispose(): void;
}

/** A layer that hands its forward pass to `inference` while that is set. */
export type InferenceLayer = Module & { inference?: InferenceForm };

/** Safetensors has no type for packed codes. */
const storable = (tensor: Tensor) =>
  bitsOf(tensor.dtype) < 8 ? tensor.view(0, 'u8', [tensor.byteLength]) : tensor;

function tensorsByPath(value: unknown, path: string[] = []): [string, Tensor][] {
  if (value instanceof Tensor) return [[path.join('.'), storable(value)]];
  if (ArrayBuffer.isView(value) || !(Array.isArray(value) || isRecord(value))) return [];
  return Object.entries(value).flatMap(([key, part]) => tensorsByPath(part, [...path, key]));
}

/** A layer after post-training quantization. It has no gradient, and its codes are its state. */
export class InferenceForm extends Module {
  readonly #kernel: InferenceKernel;
  readonly #layer: Module;
  readonly #subject: string;

  constructor(name: string, layer: Module, kernel: InferenceKernel) {
    super();
    this.#kernel = kernel;
    this.#layer = layer;
    this.#subject = `${name || 'the layer'} runs in ${kernel.method}`;
  }

  /** Throws the reason why `what` cannot be done to the layer now. */
  refuse(what: string): never {
    throw badInput(
      `${this.#subject}, which is for inference only, so ${what}; quantizeLayers(model, 'f32') undoes it`,
    );
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    if (isRecorded(variableOf(input), ...this.#layer.parameters().values()))
      this.refuse('neither it nor a layer before it can learn');
    return operation([input], (x) => ({
      value: this.#kernel.forward(x.value),
      backward: () => [],
    }));
  }

  override ownState(): ModuleState {
    const { method, tensors, settings } = this.#kernel;
    return {
      tensors: Object.fromEntries(tensorsByPath(tensors)),
      counters: { method, ...settings },
    };
  }

  /** @internal */
  override checkOwnState({ counters }: ModuleState<HostTensor>): void {
    const saved: Record<string, unknown> = { ...counters };
    for (const [key, own] of Object.entries(this.ownState().counters)) {
      if (saved[key] !== own)
        throw badInput(
          `${this.#subject} with a ${key} of ${own}, but was saved with ${saved[key]}`,
        );
    }
  }

  override loadOwnState(saved: ModuleState<HostTensor>): void {
    for (const [name, tensor] of Object.entries(this.ownState().tensors))
      tensor.writeBytes(saved.tensors[name].bytes);
  }

  override dispose(): void {
    this.#kernel.dispose();
  }
}

/** Returns all of `model`'s layers to their float forward pass. */
export function dropInferenceForms(model: Module): void {
  for (const layer of model.modules().values() as Iterable<InferenceLayer>) {
    if (!(layer.inference instanceof InferenceForm)) continue;
    layer.inference.dispose();
    layer.inference = undefined;
  }
}

/** Refuses `what` if one of `layers` runs in an inference form, or lies in a block that does. */
export function checkNoInferenceForm(model: Module, layers: readonly Module[], what: string): void {
  for (const owner of model.modules().values() as Iterable<InferenceLayer>) {
    if (!(owner.inference instanceof InferenceForm)) continue;
    if ([...owner.modules().values()].some((inner) => layers.includes(inner)))
      owner.inference.refuse(what);
  }
}

/** Calls `hook` after each forward pass of `layers`, while `model` predicts each sample in turn. */
export function observe<L extends Module>(
  model: Module,
  samples: readonly Input[],
  layers: readonly L[],
  hook: (layer: L, input: Variable, output: Variable) => void,
): void {
  const isInput = (sample: unknown) => sample instanceof Tensor || sample instanceof Variable;
  const isList = Array.isArray(samples) && samples.length > 0 && samples.every(isInput);
  checkKind('samples', samples, isList, "a list of one or more of the model's inputs");
  const descriptors = layers.map((layer) => Object.getOwnPropertyDescriptor(layer, 'forward'));
  for (const layer of layers) {
    const forward = layer.forward.bind(layer);
    layer.forward = (given) => {
      const input = variableOf(given);
      const output = forward(input);
      hook(layer, input, output);
      return output;
    };
  }
  try {
    for (const sample of samples) variableOf(sample).device.scope(() => void model.predict(sample));
  } finally {
    for (const [index, layer] of layers.entries()) {
      const descriptor = descriptors[index];
      if (descriptor) Object.defineProperty(layer, 'forward', descriptor);
      else Reflect.deleteProperty(layer, 'forward');
    }
  }
}
