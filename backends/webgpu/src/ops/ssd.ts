import { inQuads, loadWork, type Planner, type Step, workgroupsFor } from '../step.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import { asWords, elementsPerWord } from './pack.ts';
import chunksSource from './ssd/chunks.wgsl?raw';
import decays from './ssd/decays.wgsl?raw';
import mixes from './ssd/mixes.wgsl?raw';
import outputs from './ssd/outputs.wgsl?raw';
import states from './ssd/states.wgsl?raw';

/** In f32 the chunk changes only the rounding, so the fastest is used. */
const floatChunk = 64;
/** A long scan runs in segments, each with about this much scratch. */
const segmentBytes = 2 ** 25;

export const ssd: Planner<'ssd'> = (spec) => {
  const { batch, tokens, heads, headDim, groups, stateDim, precision } = spec;
  const kind = precision === 'f32' ? 'FLOAT' : 'BYTE';
  const chunk = Math.min(tokens, precision === 'f32' ? floatChunk : spec.chunk);
  const projection = {
    dtype: precision,
    batch: 1,
    rows: batch * tokens * groups,
    k: stateDim,
    transposed: false,
  };
  const [b, c] = ['b', 'c'].map((name) => asWords(name, projection, kind));
  const stateQuads = Math.ceil(stateDim / (4 * elementsPerWord[kind]));
  const [tokenQuads, channelQuads] = [Math.ceil(chunk / 4), Math.ceil(headDim / 4)];
  const chunkBytes = {
    decays: 8 * batch * heads * chunk,
    mixes: 16 * batch * groups * tokenQuads * chunk,
    snapshots: 16 * batch * heads * headDim * stateQuads,
  };
  const allChunks = Math.ceil(tokens / chunk);
  const fitting = Math.floor(
    segmentBytes / Object.values(chunkBytes).reduce((sum, bytes) => sum + bytes),
  );
  const perSegment = Math.min(allChunks, Math.max(1, fitting));
  const scratch = Object.fromEntries(
    Object.entries(chunkBytes).map(([name, bytes]) => [name, bytes * perSegment]),
  );

  const steps: Step[] = [...b.steps, ...c.steps];
  for (let firstChunk = 0; firstChunk < allChunks; firstChunk += perSegment) {
    const chunks = Math.min(perSegment, allChunks - firstChunk);
    const step = (source: string, lanes: number, turns: number, aligned = false): Step => ({
      sources: [blocks, chunksSource, source],
      constants: { KIND: kind, ALIGNED: aligned },
      params: {
        batch,
        tokens,
        heads,
        headDim,
        groups,
        stateDim,
        stateQuads,
        chunk,
        firstChunk,
        chunks,
      },
      bind: { b: b.binding, c: c.binding },
      workgroups: workgroupsFor(batch * lanes),
      laneWork: turns * loadWork,
    });
    steps.push(
      { ...step(decays, chunks * heads, chunk), ...(firstChunk === 0 && { scratch }) },
      step(mixes, chunks * groups * tokenQuads ** 2, stateQuads),
      step(
        states,
        heads * channelQuads * stateQuads * elementsPerWord[kind],
        chunks * chunk,
        inQuads(headDim),
      ),
      step(
        outputs,
        chunks * heads * tokenQuads * channelQuads,
        stateQuads + chunk,
        inQuads(headDim),
      ),
    );
  }
  return steps;
};
