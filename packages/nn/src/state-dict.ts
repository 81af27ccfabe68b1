// A module's weights and state by name, on the host, apart from any optimizer.
import {
  checkChoice,
  checkOptions,
  type FloatType,
  floatTypes,
  type HostTensor,
  type Tensor,
  type WeightsLayout,
} from '@lowbit/core';
import { storedLayout } from './checkpoint-format.ts';
import type { Module } from './module.ts';
import { notLoaded, type Parameter } from './variable.ts';

/** The two arguments that `writeSafetensors` takes after the path. */
export interface ModuleStateDict {
  /**
   * A parameter of floats under its name. The parts of any other, and each tensor of a module's own
   * state, as `NAME/PART`. Types that safetensors lacks are flat bytes.
   */
  tensors: Record<string, HostTensor>;
  /** JSON under {@link metadataKeys}, where there is any. */
  metadata: Record<string, string>;
}

/** `layouts` describes each parameter that has parts, and `counters` each module's other state. */
export const metadataKeys = { layouts: 'lowbit.weights', counters: 'lowbit.modules' } as const;

export interface StateDictOptions {
  /** Gives every parameter in this type, for other libraries. By default each is as it is stored. */
  dtype?: FloatType;
}

export const partName = (owner: string, part: string) => (part ? `${owner}/${part}` : owner);

export const prefixed = <T>(owner: string, parts: Readonly<Record<string, T>>) =>
  Object.entries(parts).map(([part, value]) => [partName(owner, part), value] as const);

/** The modules that have state besides their parameters. */
export function statefulModules(model: Module) {
  return [...model.modules()].flatMap(([name, module]) => {
    const state = module.ownState?.();
    return state ? [{ name, module, state }] : [];
  });
}

/** All parameters. One that has no weights yet is refused by name. */
export function loadedParameters(model: Module): [name: string, Parameter][] {
  const all = [...model.parameters()];
  const lacking = all.find(([, { loaded }]) => !loaded);
  if (lacking) throw notLoaded(`parameter ${lacking[0]}`);
  return all;
}

export async function hostCopyOf(tensor: Tensor): Promise<HostTensor> {
  const { dtype, shape } = tensor;
  return { dtype, shape, bytes: await tensor.readBytes() };
}

function fileCopiesOf(owner: string, parts: Record<string, Tensor>) {
  return prefixed(owner, parts).map(
    async ([name, tensor]) =>
      [name, { ...storedLayout(tensor), bytes: await tensor.readBytes() }] as const,
  );
}

export async function stateDictOf(
  model: Module,
  options: StateDictOptions = {},
): Promise<ModuleStateDict> {
  checkOptions('stateDict', options, ['dtype']);
  const { dtype } = options;
  if (dtype !== undefined) checkChoice('dtype', dtype, floatTypes);
  const modules = statefulModules(model);
  const layouts: [string, WeightsLayout][] = [];
  // Every read starts now, and a converted parameter is freed before the next is made.
  const copies = loadedParameters(model).flatMap(([name, { device, stored }]) =>
    device.scope(() => {
      const { parts, layout } = dtype ? stored.convertedTo(dtype) : stored;
      if (!parts['']) layouts.push([name, layout]);
      return fileCopiesOf(name, parts);
    }),
  );
  copies.push(...modules.flatMap(({ name, state }) => fileCopiesOf(name, state.tensors)));
  const counters = modules.map(({ name, state }) => [name, state.counters] as const);
  const metadata: Record<string, string> = {};
  if (layouts.length > 0)
    metadata[metadataKeys.layouts] = JSON.stringify(Object.fromEntries(layouts));
  if (counters.length > 0)
    metadata[metadataKeys.counters] = JSON.stringify(Object.fromEntries(counters));
  return { tensors: Object.fromEntries(await Promise.all(copies)), metadata };
}
