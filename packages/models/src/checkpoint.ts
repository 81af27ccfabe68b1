// Between a model's parameters and the tensors of a checkpoint in transformers' layout.
import { badInput, bytesOf, type HostTensor, permute, sameShape } from '@lowbit/core';
import type { Parameter } from '@lowbit/nn';
import type { WeightsSource } from '@lowbit/nn/load-state-dict';
import { initialValues } from './build.ts';
import type { Model } from './model.ts';

/** The name that transformers gives a parameter or a module. */
export function checkpointName({ layout: { prefix, head } }: Model, name: string): string {
  return name.split('.')[0] === head ? name : `${prefix}.${name}`;
}

/** The inverse, which also takes the names of older checkpoints. */
export function ownName({ layout: { prefix } }: Model, saved: string): string {
  return (saved.startsWith(`${prefix}.`) ? saved.slice(prefix.length + 1) : saved)
    .replace(/^embedding\.weight$/, 'embeddings.weight')
    .replace(/LayerNorm\.gamma$/, 'LayerNorm.weight')
    .replace(/LayerNorm\.beta$/, 'LayerNorm.bias');
}

export const isTransposed = ({ layout }: Model, name: string) =>
  layout.transposed?.test(name) ?? false;

async function transposed({ device }: Model, saved: HostTensor): Promise<HostTensor> {
  const tensor = device.scope(() => permute(device.upload(saved), [1, 0]));
  const bytes = await tensor.readBytes().finally(() => tensor.dispose());
  return { dtype: saved.dtype, shape: tensor.shape, bytes };
}

async function areEqual(file: WeightsSource, ...names: [string, string]): Promise<boolean> {
  const [{ bytes: a }, { bytes: b }] = await Promise.all(names.map((name) => file.read(name)));
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return at === a.length && at === b.length;
}

export interface CheckpointOptions {
  /** For messages. */
  name: string;
  seed?: number;
  /** A head of another size is drawn anew, and not refused. */
  newHead: boolean;
  onProgress(done: number, total: number): void;
}

/** Checks all names and shapes, and then reads and converts one tensor at a time. */
export async function loadCheckpoint(
  model: Model,
  file: WeightsSource,
  options: CheckpointOptions,
): Promise<void> {
  const { ignored, optional, head } = model.layout;
  const parameters = model.parameters();
  const misfit = (reason: string) =>
    badInput(`${options.name}: its weights do not fit its config: ${reason}`);
  const savedAs = new Map<string, string>();
  let tiedHead: string | undefined;
  for (const saved of file.entries.keys()) {
    const name = ownName(model, saved);
    const parameter = parameters.get(name);
    if (!parameter && name === `${head}.weight`) tiedHead = saved;
    if (ignored?.test(name) || saved === tiedHead) continue;
    if (!parameter) throw misfit(`the model has no place for ${saved}`);
    const { shape } = file.describe(saved);
    const wanted = isTransposed(model, name) ? parameter.shape.toReversed() : parameter.shape;
    if (sameShape(shape, wanted)) savedAs.set(name, saved);
    else if (!(options.newHead && name.startsWith(`${head}.`)))
      throw misfit(`${saved} is [${shape.join(', ')}], not [${wanted.join(', ')}]`);
  }
  if (tiedHead) {
    // It may have been saved under both names, or under its own alone.
    const [table] = [...parameters].find(([, each]) => each === model.tokens.weight) as [
      string,
      Parameter,
    ];
    if (!savedAs.has(table)) savedAs.set(table, tiedHead);
    else if (!(await areEqual(file, tiedHead, savedAs.get(table) as string)))
      throw misfit(`tie_word_embeddings is true, but ${tiedHead} differs from the embeddings`);
  }
  model.untrained = [...parameters.keys()].filter((name) => !savedAs.has(name));
  const lacking = model.untrained.find((name) => !optional?.test(name));
  if (lacking) throw misfit(`they lack ${checkpointName(model, lacking)}`);
  const describe = (name: string) => {
    const saved = savedAs.get(name);
    const { shape } = parameters.get(name) as Parameter;
    return { dtype: saved ? file.describe(saved).dtype : 'f32', shape };
  };
  let done = 0;
  await model.loadFrom({
    entries: parameters,
    describe,
    async read(name) {
      options.onProgress(done++, parameters.size);
      const saved = savedAs.get(name);
      if (!saved)
        return { ...describe(name), bytes: bytesOf(initialValues(model, name, options.seed)) };
      const tensor = await file.read(saved);
      return isTransposed(model, name) ? transposed(model, tensor) : tensor;
    },
  });
  options.onProgress(done, parameters.size);
}
