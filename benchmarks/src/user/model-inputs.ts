// `bench --model`: a real model's layers become input files, one for each shape.
import { badInput, randomBits } from '@lowbit/core';
import type { Corpus } from '@lowbit/io/corpus';
import { writeSafetensors } from '@lowbit/io/tensor-file';
import { readCorpus } from '@lowbit/io/text-files';
import { loadModel, type LoadProgress, loadTokenizer, type Model } from '@lowbit/models';
import { openDevice } from '@lowbit/select';
import { corpusSequences, encodeLong } from '@lowbit/tasks/data/sequences';
import { checkVocabulary } from '@lowbit/tasks/pretrained';
import { createHash } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import type { BenchRequest } from '../bench-plan.ts';
import type { Catalog } from '../config.ts';
import { checkBackendName } from '../devices.ts';
import type { Params } from '../params.ts';
import {
  type Case,
  checkKeys,
  distinctCases,
  patternMatcher,
  planCases,
  selectWorkloads,
} from '../plan.ts';
import { mapValues } from '../tensors.ts';
import type { Inputs, Workload } from '../workload.ts';
import { fitFile, readInputs } from './fit-inputs.ts';
import type { InputFile } from './input-file.ts';
import { captureLayers, hardestLayers, type LayerTensors } from './model-layers.ts';

export interface ModelRequest extends Pick<
  BenchRequest,
  'patterns' | 'set' | 'threads' | 'onNote'
> {
  /** A folder in Hugging Face's layout, or a name on its hub. */
  model: string;
  /** A text file. Without one the tokens are seeded. */
  data?: string;
  /** The backend that runs the model. Default `auto`. */
  backend?: string;
  context?: number;
  batch?: number;
  onLoad?: (progress: LoadProgress) => void;
}

const defaultPatterns = ['fqt', 'attention'];
const defaultContext = 512;

/** The number of axes of each tensor that a kind of layer gives. `a` and `b` are `x` and `w` again. */
const layerRanks: Record<string, number>[] = [
  { x: 2, w: 2, dy: 2, a: 2, b: 2 },
  { q: 4, k: 4, v: 4, dout: 4 },
];

function takes({ inputs }: Workload, ranks: Readonly<Record<string, number>>): boolean {
  const tensors = Object.entries(inputs);
  const fits = (axes: readonly string[], rank?: number) =>
    rank !== undefined &&
    (axes.length === rank || (axes.length < rank && axes.some((axis) => axis.startsWith('...'))));
  return tensors.length > 0 && tensors.every(([name, axes]) => fits(axes, ranks[name]));
}

/** What is wrong with the patterns and keys is refused here, before a model is downloaded. */
function workloadsFor({ workloads }: Catalog, { patterns = [], set = {} }: ModelRequest) {
  const chosen = (patterns.length > 0 ? patterns : defaultPatterns).flatMap((pattern) => {
    const fitting = selectWorkloads(workloads, [pattern]).filter((workload) =>
      layerRanks.some((ranks) => takes(workload, ranks)),
    );
    if (fitting.length > 0) return fitting;
    throw badInput(
      `--model gives the tensors of linear and attention layers, which ${pattern} does not take; fqt, attention and gemm do`,
    );
  });
  checkKeys(chosen, Object.keys(set));
  return workloads.filter((workload) => chosen.includes(workload));
}

async function tokensOf(
  model: Model,
  count: number,
  { model: source, data: file, onLoad }: ModelRequest,
  corpus?: Corpus,
): Promise<Int32Array> {
  if (!corpus || file === undefined)
    return Int32Array.from({ length: count }, (_, i) => randomBits(1, 2, i) % model.vocabulary);
  const tokenizer = await loadTokenizer(source, { onProgress: onLoad });
  const ids =
    corpus.kind === 'text'
      ? encodeLong(tokenizer, corpus.text, count)
      : Int32Array.from(
          corpusSequences({ ...corpus, examples: corpus.examples.slice(0, count) }, tokenizer, {
            file,
            context: model.context,
          }).sequences.flatMap((sequence) => [...sequence.ids]),
        ).subarray(0, count);
  if (ids.length < count)
    throw badInput(`${file}: it has ${ids.length} tokens, and --batch times --context is ${count}`);
  checkVocabulary(model, ids);
  return ids;
}

/**
 * `digest` is of the weights and tokens. The other tensors follow from those, but differ in their
 * last bits between machines, whose rows must still match.
 */
async function layersOf({ backends }: Catalog, request: ModelRequest) {
  const { model: source, backend = 'auto', data, batch = 1, threads, onLoad } = request;
  const corpus = data === undefined ? undefined : await readCorpus(data);
  const device = await openDevice(backends[backend] ?? backend, {
    threads: threads && Math.max(...threads),
  });
  try {
    const model = await loadModel(device, source, { onProgress: onLoad });
    const { context = Math.min(defaultContext, model.context) } = request;
    if (context > model.context)
      throw badInput(
        `--context is ${context}, but the model takes ${model.context} tokens at most`,
      );
    const ids = await tokensOf(model, batch * context, request, corpus);
    const sequences = Array.from({ length: batch }, (_, row) =>
      ids.subarray(row * context, (row + 1) * context),
    );
    const layers = await captureLayers(model, sequences, await hardestLayers(model, sequences));
    const hash = createHash('sha256').update(`${batch} ${context}`).update(ids);
    for (const { tensors } of layers) if ('w' in tensors) hash.update(tensors.w.bytes);
    const notes = corpus?.notes ?? ['The model ran on seeded tokens; --data FILE gives it a text.'];
    return { layers, notes, digest: hash.digest('hex') };
  } finally {
    await device.close();
  }
}

async function casesOf(
  workloads: readonly Workload[],
  { name, tensors, params }: LayerTensors,
  { set = {} }: ModelRequest,
): Promise<Case[]> {
  const ranks = mapValues(tensors, ({ shape }) => shape.length);
  const keysOf = <T>(workload: Workload, record: Readonly<Record<string, T>>) =>
    Object.fromEntries(
      Object.entries(record).filter(([key]) => Object.hasOwn(workload.params, key)),
    );
  const paramsOf = (workload: Workload, given: Params) =>
    fitFile(workload, { ...keysOf(workload, params), ...given }, (key) => tensors[key], name)
      .params;
  const fitting = workloads.filter((workload) => takes(workload, ranks));
  const distinct = new Map(fitting.map((each) => [Object.keys(each.inputs).join(), each]));
  for (const workload of distinct.values())
    await readInputs(workload, (key) => Promise.resolve(tensors[key]), name);
  return fitting.flatMap((each) => planCases([each], { set: keysOf(each, set), paramsOf }));
}

const withOperands = (tensors: Inputs): Inputs =>
  'w' in tensors ? { ...tensors, a: tensors.x, b: tensors.w } : tensors;

/** The files are temporary, and last until this process exits. */
export async function planForModel(
  catalog: Catalog,
  request: ModelRequest & Pick<BenchRequest, 'backends'>,
): Promise<NonNullable<BenchRequest['layers']>> {
  const workloads = workloadsFor(catalog, request);
  for (const name of request.backends ?? []) checkBackendName(catalog, name);
  const { layers, notes, digest } = await layersOf(catalog, request);
  const folder = mkdtempSync(join(tmpdir(), 'lowbit-layers-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  const files: InputFile[] = [];
  const cases: Case[] = [];
  for (const [index, layer] of layers.entries()) {
    const tensors = withOperands(layer.tensors);
    const own = await casesOf(workloads, { ...layer, tensors }, request);
    if (own.length === 0) continue;
    const used = workloads.filter(({ name }) => own.some(({ workload }) => workload === name));
    const isUsed = ([key]: [string, unknown]) => used.some(({ inputs }) => key in inputs);
    const path = join(folder, `${index}.safetensors`);
    await writeSafetensors(path, Object.fromEntries(Object.entries(tensors).filter(isUsed)));
    const name = `${basename(resolve(request.model))} ${layer.name}`;
    const sha256 = createHash('sha256').update(`${digest} ${layer.name}`).digest('hex');
    files.push({ path, identity: { name, sha256 } });
    cases.push(...own.map((item) => ({ ...item, input: path })));
  }
  const missed = request.patterns?.find(
    (pattern) => !cases.some(({ workload }) => patternMatcher(pattern)(workload)),
  );
  if (missed !== undefined) throw badInput(`${request.model} has no layer for ${missed}`);
  for (const note of notes) request.onNote?.(note);
  return { files, cases: distinctCases(cases) };
}
