import {
  badInput,
  describeTensor,
  describeValue,
  generatorVersion,
  type HostTensor,
  Tensor,
} from '@lowbit/core';
import { skipCountsName } from './skips.ts';

export const stateVersion = 1;

/** Plain JSON. With the tensors, it is all that a run needs to go on bit for bit. */
export interface Counters {
  version: number;
  optimizer: string;
  /** The version of the random number generator. */
  generator: number;
  seed: number;
  steps: number;
  /** For each parameter, what its state tensors mean and how often it has been stepped. */
  parameters: Record<string, { format: string; steps: number }>;
}

/** Weights are named as their parameter, and other tensors `parameter/part`. */
export interface StateDict<T = Tensor> {
  tensors: Record<string, T>;
  counters: Counters;
}

/** For counters that an optimizer gave out, their present values: its tensors move on without them. */
export const liveCounters = new WeakMap<Counters, () => Counters>();

function refuse(reason: string): never {
  throw badInput(`the saved state does not fit: ${reason}`);
}

function expectSame(what: string, saved: unknown, own: unknown): void {
  if (saved !== own) refuse(`${what} is ${describeValue(saved)}, not ${String(own)}`);
}

function expectCount(what: string, value: number): void {
  if (!Number.isSafeInteger(value) || value < 0) refuse(`${what} is ${describeValue(value)}`);
}

function expectSameNames(kind: string, saved: object | undefined, own: object): void {
  if (typeof saved !== 'object' || !saved) refuse(`it lists no ${kind}s`);
  for (const name of Object.keys(own)) {
    if (!Object.hasOwn(saved, name)) refuse(`it lacks the ${kind} ${name}`);
  }
  for (const name of Object.keys(saved)) {
    if (!Object.hasOwn(own, name)) refuse(`it has an extra ${kind}, ${name}`);
  }
}

type Layout = Pick<Tensor, 'dtype' | 'shape' | 'length' | 'byteLength'>;

function expectTensor(name: string, saved: HostTensor | undefined, own: Layout): void {
  if (!(saved?.bytes instanceof Uint8Array)) refuse(`${name} must have dtype, shape and bytes`);
  // File formats know no packed types, so their bytes may come back as u8.
  const asBytes = saved.dtype === 'u8' && own.byteLength !== own.length && !/16|32/.test(own.dtype);
  if (!asBytes) expectSame(name, describeTensor(saved), describeTensor(own));
  expectSame(`the number of bytes in ${name}`, saved.bytes.length, own.byteLength);
}

/** Refuses, by name, the first thing in `saved` that is not as in `own`. Either may lack skip counts. */
export function checkSavedState(saved: StateDict<HostTensor>, own: StateDict): void {
  const counters = saved?.counters;
  if (typeof counters !== 'object' || !counters) refuse('it has no counters');
  expectSame('its version', counters.version, stateVersion);
  expectSame('its optimizer', counters.optimizer, own.counters.optimizer);
  expectSame("its generator's version", counters.generator, generatorVersion);
  expectCount('its seed', counters.seed);
  expectCount('its step count', counters.steps);
  expectSameNames('parameter', counters.parameters, own.counters.parameters);
  for (const [name, { format }] of Object.entries(own.counters.parameters)) {
    expectSame(`the state of ${name}`, counters.parameters[name]?.format, format);
    expectCount(`the step count of ${name}`, counters.parameters[name].steps);
  }
  const wanted: Record<string, Layout> = Object.fromEntries(
    Object.entries(own.tensors).filter(([name]) => name !== skipCountsName),
  );
  if (saved.tensors?.[skipCountsName]) {
    const length = 1 + Object.keys(own.counters.parameters).length;
    wanted[skipCountsName] = { dtype: 'f32', shape: [length], length, byteLength: 4 * length };
  }
  expectSameNames('tensor', saved.tensors, wanted);
  for (const [name, tensor] of Object.entries(wanted)) {
    expectTensor(name, saved.tensors[name], tensor);
  }
}

/** Copies a state to ordinary memory, as it is when this is called. */
export async function readStateDict(state: StateDict): Promise<StateDict<HostTensor>> {
  const { tensors, counters: given } = state ?? {};
  if (!tensors || !given || !Object.values(tensors).every((tensor) => tensor instanceof Tensor)) {
    throw badInput("readStateDict takes the { tensors, counters } of an optimizer's stateDict()");
  }
  const counters = { ...given, ...liveCounters.get(given)?.() };
  const copies = Object.entries(tensors).map(async ([name, tensor]) => {
    const { dtype, shape } = tensor;
    return [name, { dtype, shape, bytes: await tensor.readBytes() }] as const;
  });
  return { tensors: Object.fromEntries(await Promise.all(copies)), counters };
}
