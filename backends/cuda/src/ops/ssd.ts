import { bitsOf, type SsdSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { chunkBytes, chunksOf, packedRows } from './pack.ts';

const tile = 64;
/** Up to here, one launch of the plain recurrence does less work than mostly empty tiles. */
const maxSteppedTokens = 8;
/** A sequence goes in segments, so that scratch memory does not grow with its length. */
const segmentBytes = 64 * 2 ** 20;
const maxSegmentSpans = 128;

export function ssd(plan: Plan, spec: SsdSpec): void {
  const { batch, tokens, heads, headDim, groups, stateDim, precision } = spec;
  const stateRows = batch * heads * headDim;
  const stateChunks = chunksOf(precision, stateDim);
  // Only the quantized result depends on the length of a chunk.
  const span = Math.min(tokens, precision === 'i8' ? spec.chunk : 2 * tile);
  const sizes = { ...spec, stateChunks, span, firstSpan: 0, spans: 0 };
  if (precision === 'f32' && tokens <= maxSteppedTokens) {
    return plan.launch('ssdSteps', { threads: 32 * stateRows }, sizes);
  }

  const spanBytes = {
    decays: 16 * batch * heads * span,
    mixes: 4 * batch * groups * span * span,
    gains: 4 * stateRows * stateDim,
    entering: stateRows * stateChunks * chunkBytes,
  };
  const allSpans = Math.ceil(tokens / span);
  const fitting = Math.floor(segmentBytes / Object.values(spanBytes).reduce((a, b) => a + b));
  const segment = Math.min(allSpans, maxSegmentSpans, Math.max(1, fitting));
  const rows = batch * tokens * groups;
  const projection = { dtype: precision, batch: 1, rows, depth: stateDim, transposed: false };
  const places = {
    ...Object.fromEntries(
      Object.entries(spanBytes).map(([name, bytes]) => [name, plan.scratch(segment * bytes)]),
    ),
    running: precision === 'i8' && plan.scratch(spanBytes.gains),
    b: packedRows(plan, 'b', projection),
    c: packedRows(plan, 'c', projection),
  };
  const type = precision === 'i8' ? 'Int8' : 'F32';
  const [spanTiles, headTiles, stateTiles] = [span, headDim, stateDim].map((size) =>
    Math.ceil(size / tile),
  );
  for (let firstSpan = 0; firstSpan < allSpans; firstSpan += segment) {
    const spans = Math.min(segment, allSpans - firstSpan);
    const args = { ...sizes, ...places, firstSpan, spans };
    const headSpans = batch * spans * heads;
    plan.launch('ssdDecays', { threads: headSpans }, args);
    plan.launch(`ssdMixes${type}`, { blocks: batch * spans * groups * spanTiles ** 2 }, args);
    plan.launch(`ssdGains${type}`, { blocks: headSpans * headTiles * stateTiles }, args);
    plan.launch('ssdCarry', { threads: (8 * spanBytes.entering) / bitsOf(precision) }, args);
    plan.launch(`ssdOutputs${type}`, { blocks: headSpans * spanTiles * headTiles }, args);
  }
}
