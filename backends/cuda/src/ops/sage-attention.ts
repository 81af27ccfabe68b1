// Quantized attention: one or two launches make tiles of keys and values, and one attends to them.
import {
  type AttentionForwardSpec,
  attentionOfCodes,
  type AttentionSpec,
  type EncodingAttentionSpec,
  keyTile,
  LowbitError,
  roundUp,
  type Scalars,
  scaledExponents,
  withKeys,
} from '@lowbit/core';
import type { Place, Plan } from '../plan.ts';
import { TensorMap } from '../tensor-map.ts';
import { chunkBytes, chunksOf, packedRows } from './pack.ts';

/** The sizes of the kernels' `TileNotes`, and of a warp's `Columns`. */
const notesBytes = 768;
const columnsBytes = 1024;

/** An i32 holds the weighted i8 values of so many tiles. */
const maxIntegerTiles = 2048;

/** The most of a head that a block holds at once. */
const maxWidth = 128;

/**
 * Only GeForce GPUs multiply faster with f16 sums than with f32 sums. A query's few columns could
 * all cancel, and leave little but the rounding of those sums.
 */
const sumsInHalves = (plan: Plan, valueDim: number) =>
  plan.gpuName.includes('GeForce') && valueDim >= 64;

/** The tiles of sage-tiles.cuh. */
function tilesOf(plan: Plan, { batch, kvHeads, keys, dim, valueDim, precision }: AttentionSpec) {
  const width = Math.max(dim, valueDim) > 64 ? maxWidth : 64;
  const valueBytes = precision === 'i8' ? 1 : 2;
  const bytes =
    keyTile * (roundUp(dim, width) + roundUp(valueDim, width) * valueBytes) + notesBytes;
  const allTiles = batch * kvHeads * Math.ceil(keys / keyTile);
  const tiles = plan.scratch(allTiles * bytes);
  return {
    tiles,
    allTiles,
    tileChunks: bytes / chunkBytes,
    width,
    valueBytes,
    halfSums: sumsInHalves(plan, valueDim),
  };
}

const keySizes = (keys: number) => ({ keys, headTiles: Math.ceil(keys / keyTile) });

function attend(
  plan: Plan,
  spec: AttentionSpec,
  prepared: ReturnType<typeof tilesOf> & { q: Place; qScales?: Place; vScales?: Place },
  keysAt: (scalars: Scalars) => number,
): void {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, causal, keyGroup } = spec;
  const { width, tiles, tileChunks, allTiles, valueBytes } = prepared;
  const { headTiles } = keySizes(keys);
  const spanTiles = valueBytes === 1 ? maxIntegerTiles : headTiles;
  const [lines, colBlocks, spans] = [
    batch * heads * queries,
    Math.ceil(valueDim / width),
    headTiles > spanTiles,
  ];
  const args = {
    ...{ ...spec, ...prepared, spanTiles },
    spare: (spans || valueDim % 2 === 1) && plan.scratch(4 * lines * roundUp(valueDim, 2)),
    states: spans && plan.scratch(8 * lines * colBlocks),
    headsPerKvHead: heads / kvHeads,
    dimChunks: chunksOf('i8', dim),
    queryGroups: Math.ceil(queries / spec.queryGroup),
    oneScale: keyGroup % keyTile === 0 || keyGroup >= keys,
  };
  const launch = (kernel: string, blocks: number, more = {}) => {
    for (let firstTile = 0; firstTile < headTiles; firstTile += spanTiles) {
      plan.launchSized(kernel, (at) => [
        { blocks },
        { ...args, ...more, firstTile, ...keySizes(keysAt(at)) },
      ]);
    }
  };
  const shape = dim > maxWidth ? 'Deep' : width === maxWidth ? 'Wide' : 'Narrow';
  const kind = `${valueBytes === 1 ? 'Int8' : 'F16'}${shape}`;
  if (!plan.has(`wgmmaAttend${kind}`) || colBlocks > 1) {
    const queryBlocks = Math.ceil(queries / (plan.arch >= 75 && shape !== 'Deep' ? 128 : 64));
    return launch(`attend${kind}`, batch * heads * queryBlocks * colBlocks);
  }
  const headJobs = Math.ceil(queries / 192);
  const jobs = batch * heads * headJobs;
  const run = causal && jobs > plan.multiprocessors ? 2 : 1;
  const blocks = Math.min(Math.ceil(jobs / run), plan.multiprocessors);
  const box = [64, tileChunks / 16] as const;
  const tileMap = new TensorMap(tiles, {
    elementBytes: 4,
    sizes: [...box, allTiles],
    box,
    swizzled: false,
  });
  launch(`wgmmaAttend${kind}`, blocks, { tileMap, headJobs, jobs, run, blocks });
}

export function sageAttention(plan: Plan, given: AttentionSpec | AttentionForwardSpec): void {
  const spec = given.op === 'attention' ? given : withKeys(given);
  const { batch, heads, kvHeads, queries, dim, keyCapacity = spec.keys } = spec;
  const keysAt = (scalars: Scalars) => (given.op === 'attention' ? given.keys : scalars.keys);
  const q = packedRows(plan, 'q', {
    dtype: 'i8',
    batch: batch * heads,
    rows: queries,
    depth: dim,
    transposed: false,
  });
  const tiles = tilesOf(plan, spec);
  plan.launchSized('sageArrange', (scalars) => {
    const sizes = keySizes(keysAt(scalars));
    return [
      { blocks: batch * kvHeads * sizes.headTiles },
      { ...spec, ...tiles, ...sizes, keyCapacity },
    ];
  });
  attend(plan, spec, { ...tiles, q }, keysAt);
}

const queryBlock = 128;

function checkEncodable({
  queries,
  keys,
  dim,
  valueDim,
  queryGroup,
  keyGroup,
}: EncodingAttentionSpec) {
  const isGroup = (group: number, block: number, tokens: number) =>
    group === 1 || Math.min(group, tokens) === Math.min(block, tokens);
  if ([dim, valueDim].some((size) => size % 4 !== 0 || size > maxWidth)) {
    throw new LowbitError('unsupported', `its head sizes are multiples of 4, up to ${maxWidth}`);
  }
  if (!isGroup(queryGroup, queryBlock, queries) || !isGroup(keyGroup, keyTile, keys)) {
    throw new LowbitError(
      'unsupported',
      `its scales are for tokens, or for ${queryBlock} queries and ${keyTile} keys`,
    );
  }
}

export function encodingAttention(plan: Plan, spec: EncodingAttentionSpec): void {
  checkEncodable(spec);
  const { queries, keys, dim, valueDim, queryGroup, keyGroup } = spec;
  const [heads, kvHeads] = [spec.batch * spec.heads, spec.batch * spec.kvHeads];
  const ofCodes = attentionOfCodes(spec);
  const [tiles, sizes, dimChunks] = [tilesOf(plan, ofCodes), keySizes(keys), chunksOf('i8', dim)];
  const q = plan.scratch(heads * queries * dimChunks * chunkBytes);
  const qScales = plan.scratch(4 * heads * Math.ceil(queries / queryGroup));
  const vScales = plan.scratch(4 * kvHeads * valueDim);
  // Enough strips to fill the GPU, but few, as the block of each tile joins all those of its head.
  const wanted = Math.min(32, Math.ceil((16 * plan.multiprocessors) / kvHeads));
  const stripTiles = Math.ceil(sizes.headTiles / wanted);
  const measures = spec.smoothKeys || spec.precision === 'i8';
  const strips = measures ? Math.ceil(sizes.headTiles / stripTiles) : 0;
  const args = {
    ...{ ...spec, ...tiles, ...sizes, qCodes: q, qScales, vScales, dimChunks, strips, stripTiles },
    columns: plan.scratch(kvHeads * strips * columnsBytes),
    oneScale: keyGroup > 1,
    leastField: 127 + scaledExponents.least,
    mostField: 127 + scaledExponents.most,
  };
  if (measures) plan.launch('sageMeasure', { blocks: kvHeads * strips }, args);
  plan.launch(
    'sageEncode',
    { blocks: tiles.allTiles + heads * Math.ceil(queries / queryBlock) },
    args,
  );
  attend(plan, ofCodes, { ...tiles, q, qScales, vScales }, () => keys);
}
