// One float pass, and the ranges that follow from it.
import {
  compute,
  concat,
  dispose,
  lazy,
  LowbitError,
  reduce,
  reduceAll,
  type Tensor,
} from '@lowbit/core';
import { largestCode } from '@lowbit/fqt/codes';
import type { Variable } from '@lowbit/nn';
import type { Aggregation } from '../device-graph.ts';
import { Engine } from '../engine.ts';
import type { GraphNetwork } from '../network.ts';
import { type Bits, inSteps } from './aggregation.ts';
import type { Groups } from './groups.ts';

export type Mode = 'dual' | 'column';

/** A dense product, with the range of its input for each group. */
export interface CombinationRanges {
  readonly weight: Variable;
  readonly low: Float32Array;
  readonly high: Float32Array;
}

/** A sparse product, with a step for each column and, in `dual` mode, a scale for each group. */
export interface AggregationRanges {
  readonly aggregation: Aggregation | 'attention';
  readonly steps: Float32Array;
  readonly nodeScales?: Float32Array;
}

class RangeObserver extends Engine {
  readonly combined: { weight: Variable; minMax: Tensor[] }[] = [];
  readonly aggregated: { aggregation: AggregationRanges['aggregation']; z: Tensor }[] = [];

  override combine(x: Variable, weight: Variable): Variable {
    const minMax = reduceAll(
      [
        ['min', x.lazy],
        ['max', x.lazy],
      ],
      [1],
    );
    this.combined.push({ weight, minMax: x.device.keep(minMax) });
    return super.combine(x, weight);
  }

  protected override aggregate(z: Variable, aggregation: Aggregation): Variable {
    this.aggregated.push({ aggregation, z: z.device.keep(z.value) });
    return super.aggregate(z, aggregation);
  }

  protected override aggregateByAttention(z: Variable, scores: Variable): Variable {
    this.aggregated.push({ aggregation: 'attention', z: z.device.keep(z.value) });
    return super.aggregateByAttention(z, scores);
  }
}

/** Reads a tensor and frees it. */
async function readFinite(tensor: Tensor): Promise<Float32Array> {
  const values = await tensor.read().finally(() => tensor.dispose());
  if (values.every(Number.isFinite)) return values as Float32Array;
  throw new LowbitError('non-finite', 'calibration met NaN or infinity in the features or weights');
}

/** The step of each column, and then the squared error that those steps give. */
function stepsAndError(z: Tensor, bits: Bits, perNode?: Float32Array): Promise<Float32Array> {
  const measured = z.device.scope(() => {
    const scales = perNode && z.device.tensor(perNode, [perNode.length, 1]);
    const steps = reduce(
      'max',
      lazy(z)
        .abs()
        .div(scales ?? 1)
        .div(largestCode(bits)),
      [0],
    );
    const decoded = inSteps(lazy(z), steps, bits, scales)
      .round()
      .mul(steps)
      .mul(scales ?? 1);
    return concat([steps, reduce('sum', decoded.sub(z).square())], 1);
  });
  return readFinite(measured);
}

async function rangesOf(z: Tensor, groups: Groups, bits: Bits, mode?: Mode) {
  const column = await stepsAndError(z, bits);
  if (mode === 'column') return { steps: column.slice(0, -1) };
  const sizes = await readFinite(reduce('max', lazy(z).abs(), [1]));
  const nodeScales = groups.fold(sizes, Math.max).map((size) => size || 1);
  const dual = await stepsAndError(
    z,
    bits,
    sizes.map((_, node) => nodeScales[groups.ofNode[node]]),
  );
  const last = dual.length - 1;
  return mode === 'dual' || dual[last] < column[last]
    ? { steps: dual.slice(0, -1), nodeScales }
    : { steps: column.slice(0, -1) };
}

/** In the order in which the model runs them. */
export async function measureRanges(
  model: GraphNetwork,
  features: Tensor,
  groups: Groups,
  bits: Bits,
  mode?: Mode,
) {
  const observer = new RangeObserver(model.graph);
  try {
    model.predictBy(observer, features).dispose();
    // Read before any await, as the caller may go on training.
    const weights: Variable[] = [...model.parameters().values()];
    const values = new Map(
      await Promise.all(
        weights.map(
          async (weight) =>
            [weight, await readFinite(weight.device.scope(() => compute(weight.lazy)))] as const,
        ),
      ),
    );
    const combinations: CombinationRanges[] = [];
    for (const { weight, minMax } of observer.combined) {
      const [low, high] = await Promise.all(minMax.map(readFinite));
      combinations.push({
        weight,
        low: groups.fold(low, Math.min),
        high: groups.fold(high, Math.max),
      });
    }
    const aggregations: AggregationRanges[] = [];
    for (const { aggregation, z } of observer.aggregated) {
      aggregations.push({ aggregation, ...(await rangesOf(z, groups, bits, mode)) });
    }
    return { combinations, aggregations, values };
  } finally {
    dispose(
      observer.combined.map(({ minMax }) => minMax),
      observer.aggregated,
    );
  }
}
