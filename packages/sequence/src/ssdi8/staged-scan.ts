import { compute, type Device, dispose, lazy, paste, type Tensor } from '@lowbit/core';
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

type Scanned = Omit<StagedScan, 'stageMs'>;
type Stages = Generator<StageName, Scanned>;

/** The scan, one stage of one chunk at a time. It names each stage once that is queued. */
export function* stagesOfScan(
  context: stages.Context,
  inputs: stages.Chunk & { state: Tensor },
  chunkLength: number,
  integerStages: readonly IntegerStage[],
): Stages {
  const { device, shape } = inputs.x;
  const made: unknown[] = [];
  function* stage<Result>(name: StageName, work: () => Result): Generator<StageName, Result> {
    const result = device.scope(work);
    made.push(result);
    yield name;
    return result;
  }

  const y = device.empty(shape);
  try {
    let state = yield* stage('statePassing', () =>
      stages.enterState(context, inputs.state, integerStages.includes('statePassing')),
    );
    for (const [start, end] of blockRanges(shape[1], chunkLength)) {
      const chunk = yield* stage('arrange', () => stages.cutChunk(inputs, start, end));
      for (const name of ['b', 'c'] as const) context.observe(name, lazy(chunk[name]));
      const codes =
        integerStages.length > 0
          ? yield* stage('quantize', () => stages.quantizeProjections(context, chunk))
          : chunk;
      const sourceOf = (name: IntegerStage) => (integerStages.includes(name) ? codes : chunk);
      const decay = yield* stage('chunkCumsum', () => stages.chunkCumsum(context, chunk));
      const added = yield* stage('chunkState', () =>
        stages.chunkState(context, chunk, decay, sourceOf('chunkState').b),
      );
      const scores = yield* stage('chunkBmm', () => stages.chunkBmm(context, sourceOf('chunkBmm')));
      const carried = yield* stage('chunkScan1', () =>
        stages.chunkScan1(context, state, decay, sourceOf('chunkScan1').c),
      );
      yield* stage('chunkScan2', () =>
        paste(y, stages.chunkScan2(context, chunk, decay, scores, carried), 1, start),
      );
      state = yield* stage('statePassing', () => stages.statePassing(state, added, decay));
      context.observe('runningState', stages.decoded(state));
      dispose(made.splice(0, made.length - 1));
    }
    return { y, state: compute(stages.storedState(state)) };
  } catch (error) {
    y.dispose();
    throw error;
  } finally {
    dispose(made);
  }
}

/** Queues all stages without waiting. */
export function queueStages(scan: Stages): Scanned {
  for (;;) {
    const step = scan.next();
    if (step.done) return step.value;
  }
}

/** Waits for each stage, to time it. */
export async function timeStages(device: Device, scan: Stages): Promise<StagedScan> {
  const stageMs: StagedScan['stageMs'] = {};
  for (;;) {
    const start = performance.now();
    const step = scan.next();
    if (step.done) return { ...step.value, stageMs };
    await device.finish().catch((error: unknown) => scan.throw(error));
    stageMs[step.value] = (stageMs[step.value] ?? 0) + performance.now() - start;
  }
}
