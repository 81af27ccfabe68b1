import {
  badInput,
  checkInteger,
  describeTensor,
  describeValue,
  generatorVersion,
  type HostTensor,
  type Tensor,
} from '@lowbit/core';
import { dropDecision } from './read-back.ts';
import type { LayerState } from './recipe.ts';

const stateVersion = 1;

/** All that a layer needs to resume: named tensors, and `counters`, which is plain JSON. */
export interface LayerStateDict<T = Tensor> {
  tensors: Record<string, T>;
  counters: {
    version: number;
    generator: number;
    recipe: string;
    seed: number;
    step: number;
    values: Record<string, number>;
  };
}

export function stateDictOf(
  recipe: string,
  seed: number,
  step: number,
  { tensors, values }: LayerState,
): LayerStateDict {
  const versions = { version: stateVersion, generator: generatorVersion };
  return {
    tensors: { ...tensors },
    counters: { ...versions, recipe, seed, step, values: { ...values } },
  };
}

function refuse(reason: string): never {
  throw badInput(`the saved state does not fit: ${reason}`);
}

export function checkSavedState(saved: LayerStateDict<HostTensor>, own: LayerStateDict): void {
  for (const key of ['version', 'generator', 'recipe'] as const) {
    const value = saved?.counters?.[key];
    if (value !== own.counters[key])
      refuse(`its ${key} is ${describeValue(value)}, not ${own.counters[key]}`);
  }
  for (const key of ['seed', 'step'] as const)
    checkInteger(`the saved ${key}`, saved.counters[key], 0, Number.MAX_SAFE_INTEGER);
  for (const name of Object.keys(own.counters.values)) {
    if (!Number.isFinite(saved.counters.values?.[name])) refuse(`it has no number ${name}`);
  }
  for (const [name, tensor] of Object.entries(own.tensors)) {
    const copy = saved.tensors?.[name] ?? refuse(`it has no tensor ${name}`);
    const [given, wanted] = [describeTensor(copy), describeTensor(tensor)];
    if (given !== wanted) refuse(`${name} is ${given}, not ${wanted}`);
    if (copy.bytes.byteLength !== tensor.byteLength) refuse(`${name} has the wrong byte length`);
  }
  const extra = Object.keys(saved.tensors ?? {}).find((name) => !Object.hasOwn(own.tensors, name));
  if (extra !== undefined) refuse(`it has an extra tensor, ${extra}`);
}

/** Copies `saved` into `state`, which `own` describes. If it does not fit, nothing changes. */
export function loadLayerState(
  saved: LayerStateDict<HostTensor>,
  own: LayerStateDict,
  state: LayerState,
): void {
  checkSavedState(saved, own);
  dropDecision(state);
  const { tensors, values } = state;
  for (const [name, tensor] of Object.entries(tensors))
    tensor.writeBytes(saved.tensors[name].bytes);
  for (const name of Object.keys(values)) values[name] = saved.counters.values[name];
}
