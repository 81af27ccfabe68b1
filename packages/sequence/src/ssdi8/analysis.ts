// What the staged scan is for: measuring ranges, counting clipped values, and timing.
import { compute, dispose, elementCount, type Expression, reduce, type Tensor } from '@lowbit/core';
import { readMeasured } from '../checks.ts';
import {
  isPerChannel,
  type LayerSizes,
  perScale,
  type PerScale,
  type Ranges,
  type ScaleName,
  scaleShape,
} from './scales.ts';
import { type IntegerStage, stagedScan, type StagedScan } from './staged-scan.ts';
import type { Chunk, Context } from './stages.ts';

export interface StagedLayer extends Pick<Context, 'a' | 'skip'> {
  sizes: LayerSizes;
  scales?: PerScale<Float32Array>;
  /** Called inside a scope. It may give the caller's own tensors. */
  inputs(): Chunk & { state: Tensor };
}

export interface SsdAnalysis extends StagedScan {
  /** The share of values past each scale's range. */
  clipped: PerScale<number>;
}

type Observer = (name: ScaleName, value: Expression, scales: Tensor, running: boolean) => void;

function uploadScales({ a: { device }, sizes, scales }: StagedLayer) {
  const { heads, groups } = sizes;
  const valuesOf = (name: ScaleName) =>
    scales?.[name] ?? new Float32Array(elementCount(scaleShape(name, sizes))).fill(1);
  const forHeads = (name: ScaleName) => {
    const ofHead = (_: unknown, head: number) =>
      valuesOf(name)[Math.floor((head * groups) / heads)];
    return device.tensor(Array.from({ length: heads }, ofHead), [heads, 1, 1]);
  };
  return {
    scales: perScale((name) =>
      device.tensor(valuesOf(name), [...scaleShape(name, sizes), 1, 1].slice(0, 3)),
    ),
    headScales: { b: forHeads('b'), c: forHeads('c') },
  };
}

function copied({ x, dt, b, c, state }: ReturnType<StagedLayer['inputs']>) {
  return { x: compute(x), dt: compute(dt), b: compute(b), c: compute(c), state: compute(state) };
}

async function run(
  layer: StagedLayer,
  integerStages: readonly IntegerStage[],
  observer?: Observer,
) {
  const { a, skip, sizes } = layer;
  const { inputs, tables } = a.device.scope(() => ({
    inputs: copied(layer.inputs()),
    tables: uploadScales(layer),
  }));
  const observe: Context['observe'] = (observed, value) => {
    const name = observed === 'runningState' ? 'state' : observed;
    observer?.(name, value, tables.scales[name], name !== observed);
  };
  try {
    return await stagedScan({ a, skip, ...tables, observe }, inputs, sizes.chunk, integerStages);
  } finally {
    dispose(inputs, tables);
  }
}

/** Runs the scan, and reads what `summarize` makes of each value that has a scale. */
async function summaries(
  layer: StagedLayer,
  integerStages: readonly IntegerStage[],
  summarize: (...seen: Parameters<Observer>) => Tensor | undefined,
) {
  const taken: { name: ScaleName; length: number; summary: Tensor }[] = [];
  const observer: Observer = (name, value, ...rest) => {
    const summary = layer.a.device.keep(summarize(name, value, ...rest));
    if (summary) taken.push({ name, length: elementCount(value.shape), summary });
  };
  try {
    dispose(await run(layer, integerStages, observer));
    return await Promise.all(
      taken.map(async ({ summary, ...rest }) => ({ ...rest, values: await readMeasured(summary) })),
    );
  } finally {
    dispose(taken);
  }
}

/** Raises `ranges` to what a float run shows. */
export async function measureScan(layer: StagedLayer, ranges: Ranges, runningStates: boolean) {
  const largest = await summaries(layer, [], (name, value, _, running) => {
    if (running && !runningStates) return undefined;
    return reduce('max', value.abs(), isPerChannel(name) ? [0, 3] : [0, 2, 3]);
  });
  for (const { name, values } of largest) ranges.raise(name, values);
}

/** Counting is a run of its own, so that it is not in the times. */
export async function analyzeScan(
  layer: StagedLayer,
  integerStages: readonly IntegerStage[],
): Promise<SsdAnalysis> {
  const [clipped, seen] = [perScale(() => 0), perScale(() => 0)];
  if (layer.scales) {
    const counts = await summaries(layer, integerStages, (_, value, scales) =>
      reduce('sum', value.abs().div(scales).greater(127.5).add(value.mul(0))),
    );
    for (const { name, values, length } of counts) {
      clipped[name] += values[0];
      seen[name] += length;
    }
  }
  const shares = perScale((name) => clipped[name] / (seen[name] || 1));
  return { ...(await run(layer, integerStages)), clipped: shares };
}
