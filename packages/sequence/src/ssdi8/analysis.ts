// What the staged scan is for: measuring ranges, counting clipped values, and timing.
import {
  assign,
  compute,
  dispose,
  elementCount,
  type Expression,
  lazy,
  reduce,
  type Tensor,
} from '@lowbit/core';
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
import {
  type IntegerStage,
  queueStages,
  type StagedScan,
  stagesOfScan,
  timeStages,
} from './staged-scan.ts';
import type { Chunk, Context } from './stages.ts';

export interface StagedLayer extends Pick<Context, 'a' | 'skip'> {
  sizes: LayerSizes;
  scales?: PerScale<Float32Array>;
  /** Called inside a scope. All but `state` may be the caller's own tensors. */
  inputs(): Chunk & { state: Tensor };
}

/** The result of a scan, with the time of each stage and the share of values that were clipped. */
export interface SsdAnalysis extends StagedScan {
  /** The share of values past each scale's range. */
  clipped: PerScale<number>;
}

type Summarizer = (
  name: ScaleName,
  value: Expression,
  scales: Tensor,
  running: boolean,
) => Tensor | undefined;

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

/** Copies of all that a scan reads. Call it inside a scope. */
function snapshotOf(layer: StagedLayer) {
  const { x, dt, b, c, state } = layer.inputs();
  return {
    inputs: { x: compute(x), dt: compute(dt), b: compute(b), c: compute(c), state },
    tables: { a: compute(layer.a), skip: compute(layer.skip), ...uploadScales(layer) },
  };
}

/**
 * Queues the scan, and joins by `kind` what `summarize` makes of each value that has a scale. All is
 * queued before anything is awaited.
 */
function summaries(
  layer: StagedLayer,
  integerStages: readonly IntegerStage[],
  kind: 'add' | 'max',
  summarize: Summarizer,
) {
  const { a, skip, sizes } = layer;
  const { device } = a;
  const totals = new Map<ScaleName, { length: number; summary: Tensor }>();
  try {
    device.scope(() => {
      const tables = uploadScales(layer);
      const observe: Context['observe'] = (observed, value) =>
        device.scope(() => {
          const name = observed === 'runningState' ? 'state' : observed;
          const summary = summarize(name, value, tables.scales[name], name !== observed);
          if (!summary) return;
          const total = totals.get(name) ?? { length: 0, summary: device.keep(summary) };
          if (total.length > 0) assign(total.summary, lazy(total.summary)[kind](summary));
          total.length += elementCount(value.shape);
          totals.set(name, total);
        });
      const context = { a, skip, ...tables, observe };
      queueStages(stagesOfScan(context, layer.inputs(), sizes.chunk, integerStages));
    });
    return Promise.all(
      Array.from(totals, async ([name, { length, summary }]) => ({
        name,
        length,
        values: await readMeasured(summary),
      })),
    );
  } finally {
    dispose(totals);
  }
}

/** Raises `ranges` to what a float run shows. */
export async function measureScan(layer: StagedLayer, ranges: Ranges, runningStates: boolean) {
  const largest = await summaries(layer, [], 'max', (name, value, _, running) => {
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
  const { device } = layer.a;
  const { inputs, tables } = device.keep(device.scope(() => snapshotOf(layer)));
  try {
    const countClipped: Summarizer = (_, value, scales) =>
      reduce('sum', value.abs().div(scales).greater(127.5).add(value.mul(0)));
    const counts = await (layer.scales
      ? summaries(layer, integerStages, 'add', countClipped)
      : device.finish().then(() => []));
    const clipped = perScale(() => 0);
    for (const { name, values, length } of counts) clipped[name] = values[0] / length;
    const context = { ...tables, observe: () => undefined };
    const scan = stagesOfScan(context, inputs, layer.sizes.chunk, integerStages);
    return { ...(await timeStages(device, scan)), clipped };
  } finally {
    dispose(inputs, tables);
  }
}
