// The tensors that the layers of a real model see in one forward and backward pass.
import { compute, type HostTensor, lazy, permute, reduce, type Tensor } from '@lowbit/core';
import { exact, type Recipe } from '@lowbit/fqt';
import type { Model } from '@lowbit/models';
import { applyRope, Attention, backward, inEvalMode, Linear, type Variable } from '@lowbit/nn';
import type { Params } from '../params.ts';
import { f32Tensor } from '../tensors.ts';
import type { Inputs } from '../workload.ts';

export interface LayerTensors {
  /** As in `model.modules()`. */
  name: string;
  /** `x`, `w` and `dy` of a linear layer, or `q`, `k`, `v` and `dout` of attention. */
  tensors: Inputs;
  /** The keys of a workload that the tensors' shapes do not give. */
  params: Params;
}

/** The linear and attention layers of the model's blocks, by name. */
export function blockLayers(model: Model): Map<string, Linear | Attention> {
  const inBlocks = new Set(model.blocks.flatMap((block) => [...block.modules().values()]));
  return new Map(
    [...model.modules()].filter(
      (pair): pair is [string, Linear | Attention] =>
        inBlocks.has(pair[1]) && (pair[1] instanceof Linear || pair[1] instanceof Attention),
    ),
  );
}

/** A language model predicts each next token, and a classifier its classes in turn. Call it in a scope. */
function lossOn(model: Model, sequences: readonly Int32Array[]): Variable {
  const { device } = model;
  const matrixOf = (rowOf: (ids: Int32Array) => number[]) =>
    device.tensor(sequences.flatMap(rowOf), [sequences.length, sequences[0].length], 'i32');
  const ids = matrixOf((row) => [...row]);
  if (model.kind === 'language-model')
    return model.loss(
      ids,
      matrixOf((row) => [...row.subarray(1), -1]),
    );
  const labels = sequences.map((_, index) => index % model.labels.length);
  return model.loss(ids, device.tensor(labels, [labels.length], 'i32'));
}

type See = (tensors: Readonly<Record<string, Tensor>>, params?: Params) => void;

function tapLinear(layer: Linear, see: See): () => void {
  const plain = exact();
  const tapped: Recipe = {
    name: 'tapped',
    forward: (x, w, context) => (see({ x, w }), plain.forward(x, w, context)),
    backward: (dy, ...rest) => (see({ dy }), plain.backward(dy, ...rest)),
  };
  layer.useRecipe(tapped);
  return () => layer.useRecipe(undefined);
}

function tapAttention(layer: Attention, see: See): () => void {
  layer.observer = ({ q, k, v }, { causal = false, scale, rope }) => {
    const rotated = (x: Tensor) => (rope ? applyRope(x, rope).value : x);
    // Workloads scale scores by one over the root of a head's size, so q takes what differs from that.
    const factor = scale === undefined ? 1 : scale * Math.sqrt(q.shape[3]);
    see({ q: compute(lazy(rotated(q)).mul(factor)), k: rotated(k), v }, { causal });
  };
  layer.gradientObserver = (dout) => see({ dout: permute(dout, [0, 2, 1, 3]) });
  return () => (layer.observer = layer.gradientObserver = undefined);
}

/** While `pass` runs, each of the named layers shows its tensors to what `seeing` gives for it. */
function tapping(
  model: Model,
  names: readonly string[],
  seeing: (name: string) => See,
  pass: () => Tensor,
): void {
  const removers = [...blockLayers(model)]
    .filter(([name]) => names.includes(name))
    .map(([name, layer]) =>
      layer instanceof Linear ? tapLinear(layer, seeing(name)) : tapAttention(layer, seeing(name)),
    );
  try {
    pass().dispose();
  } finally {
    for (const remove of removers) remove();
  }
}

/** The largest magnitude over the mean one. */
async function peakRatioOf(tensor: Tensor): Promise<number> {
  const magnitudes = lazy(tensor).abs();
  const reads = [reduce('max', magnitudes).read(), reduce('sum', magnitudes).read()];
  const [[peak], [total]] = await Promise.all(reads);
  return (peak * tensor.length) / total;
}

/**
 * For each shape of layer, the name of the one whose input, or keys, have the largest outlier.
 * A method that ruins a model often does so in two or three layers, and is good in the others.
 */
export async function hardestLayers(
  model: Model,
  sequences: readonly Int32Array[],
): Promise<string[]> {
  const seen: Promise<{ name: string; shape: string; ratio: number }>[] = [];
  const seeing =
    (name: string): See =>
    (tensors) => {
      const shape = JSON.stringify(Object.values(tensors).map((tensor) => tensor.shape));
      seen.push(peakRatioOf(tensors.x ?? tensors.k).then((ratio) => ({ name, shape, ratio })));
    };
  tapping(model, [...blockLayers(model).keys()], seeing, () =>
    inEvalMode(model, model.device, () => lossOn(model, sequences)),
  );
  const hardest = new Map<string, { name: string; ratio: number }>();
  for (const layer of await Promise.all(seen)) {
    const rival = hardest.get(layer.shape);
    if (!rival || layer.ratio > rival.ratio) hardest.set(layer.shape, layer);
  }
  return [...hardest.values()].map(({ name }) => name);
}

async function hostCopyOf(tensor: Tensor): Promise<HostTensor> {
  return f32Tensor((await tensor.read()) as Float32Array, tensor.shape);
}

/** Runs one f32 pass over sequences of one length, and reads the tensors of the named layers. */
export async function captureLayers(
  model: Model,
  sequences: readonly Int32Array[],
  names: readonly string[],
): Promise<LayerTensors[]> {
  const layers = new Map<string, LayerTensors>();
  const reads: Promise<unknown>[] = [];
  const seeing = (name: string): See => {
    const layer = { name, tensors: {} as Record<string, HostTensor>, params: {} };
    layers.set(name, layer);
    return (tensors, params) => {
      Object.assign(layer.params, params);
      for (const [key, tensor] of Object.entries(tensors))
        reads.push(hostCopyOf(tensor).then((copy) => (layer.tensors[key] = copy)));
    };
  };
  const dropGradient = () => undefined;
  const pass = () => backward(model.device, () => lossOn(model, sequences), dropGradient).loss;
  tapping(model, names, seeing, pass);
  await Promise.all(reads);
  return names.flatMap((name) => layers.get(name) ?? []);
}
