import { compute, dispose, lazy, paste, type Tensor } from '@lowbit/core';
import { blockRanges } from '../feature-blocks.ts';
import * as stages from './stages.ts';

export const integerStageNames = ['chunkState', 'statePassing', 'chunkBmm', 'chunkScan1'] as const;
export type IntegerStage = (typeof integerStageNames)[number];
export type StageName = IntegerStage | 'arrange' | 'quantize' | 'chunkCumsum' | 'chunkScan2';

export interface StagedScan {
  y: Tensor;
  state: Tensor;
  stageMs: Partial<Record<StageName, number>>;
}

/** The scan, one stage of one chunk at a time. It waits for each, to time it. */
export async function stagedScan(
  context: stages.Context,
  inputs: stages.Chunk & { state: Tensor },
  chunkLength: number,
  integerStages: readonly IntegerStage[],
): Promise<StagedScan> {
  const { device, shape } = inputs.x;
  const stageMs: StagedScan['stageMs'] = {};
  const made: unknown[] = [];
  async function timed<Result>(name: StageName, work: () => Result): Promise<Result> {
    const start = performance.now();
    const result = device.scope(work);
    made.push(result);
    await device.finish();
    stageMs[name] = (stageMs[name] ?? 0) + performance.now() - start;
    return result;
  }

  const y = device.empty(shape);
  try {
    let state = await timed('statePassing', () =>
      stages.enterState(context, inputs.state, integerStages.includes('statePassing')),
    );
    for (const [start, end] of blockRanges(shape[1], chunkLength)) {
      const chunk = await timed('arrange', () => stages.cutChunk(inputs, start, end));
      for (const name of ['b', 'c'] as const) context.observe(name, lazy(chunk[name]));
      const codes =
        integerStages.length > 0
          ? await timed('quantize', () => stages.quantizeProjections(context, chunk))
          : chunk;
      const sourceOf = (stage: IntegerStage) => (integerStages.includes(stage) ? codes : chunk);
      const decay = await timed('chunkCumsum', () => stages.chunkCumsum(context, chunk));
      const added = await timed('chunkState', () =>
        stages.chunkState(context, chunk, decay, sourceOf('chunkState').b),
      );
      const scores = await timed('chunkBmm', () => stages.chunkBmm(context, sourceOf('chunkBmm')));
      const carried = await timed('chunkScan1', () =>
        stages.chunkScan1(context, state, decay, sourceOf('chunkScan1').c),
      );
      await timed('chunkScan2', () =>
        paste(y, stages.chunkScan2(context, chunk, decay, scores, carried), 1, start),
      );
      state = await timed('statePassing', () => stages.statePassing(state, added, decay));
      context.observe('runningState', stages.decoded(state));
      dispose(made.splice(0, made.length - 1));
    }
    return { y, state: compute(stages.storedState(state)), stageMs };
  } catch (error) {
    y.dispose();
    throw error;
  } finally {
    dispose(made);
  }
}
