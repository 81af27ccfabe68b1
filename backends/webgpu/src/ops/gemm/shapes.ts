// How a product is shared out among workgroups.
import { withMatrices } from '../../matrices.ts';
import { defaultLanes, inQuads, type Params, powerOfTwoFrom, type Program } from '../../step.ts';
import type { Fragment, MatrixTile, Tuning } from '../../tuning.ts';
import matrixSource from './matrices.wgsl?raw';
import thinSource from './thin.wgsl?raw';
import tiledSource from './tiled.wgsl?raw';

export interface Sizes {
  readonly batch: number;
  readonly m: number;
  readonly n: number;
}

/** Each workgroup makes `rows` by `cols` results. */
export interface Shape {
  readonly program: Program;
  readonly rows: number;
  readonly cols: number;
  readonly params?: Params;
}

/** Up to this many rows, reading b is all the work, and tiles would leave most lanes idle. */
export const maxThinRows = 12;

export const thinLanes = 128;

export function tileCount({ batch, m, n }: Sizes, rows: number, cols: number): number {
  return batch * Math.ceil(m / rows) * Math.ceil(n / cols);
}

function fillsLargeTiles(sizes: Sizes, { minLargeTiles }: Tuning): boolean {
  return Math.min(sizes.m, sizes.n) > 64 && tileCount(sizes, 128, 128) >= minLargeTiles;
}

/** The lanes that share out `loads` along four rows of b. With few rows, latency matters most. */
export function teamFor({ batch, n }: Sizes, loads: number): number {
  return Math.min(thinLanes, powerOfTwoFrom(loads / (batch * n < 4096 ? 1 : 4)));
}

export function thinShape(sizes: Sizes, words: number, bDepthMajor: boolean): Shape {
  const rows = sizes.m === 1 ? 1 : 4;
  // Four teams side by side read 64 bytes of a depth-major line.
  const team = Math.min(teamFor(sizes, words / 4), bDepthMajor ? thinLanes / 4 : thinLanes);
  const program = { sources: [thinSource], lanes: thinLanes, constants: { TILE_ROWS: rows } };
  return { program, rows, cols: (4 * thinLanes) / team, params: { team } };
}

export function tiledShape(sizes: Sizes, tuning: Tuning): Shape {
  const large = tuning.largeBlocks && fillsLargeTiles(sizes, tuning);
  const rows = large ? 128 : 64;
  const constants = {
    TILE_ROWS: rows,
    BLOCKS: large ? 4 : 1,
    PANELS: large ? tuning.panels : 1,
    ALIGNED: inQuads(sizes.n),
  };
  return { program: { sources: [tiledSource], constants }, rows, cols: rows };
}

const smallMatrixTile: MatrixTile = { rows: 64, cols: 64, down: 2, across: 2 };

export const largeMatrixTiles: readonly MatrixTile[] = [
  { rows: 128, cols: 128, down: 2, across: 4 },
  { rows: 128, cols: 128, down: 2, across: 2 },
  { rows: 256, cols: 128, down: 4, across: 2 },
];

/** The workgroup memory of matrices.wgsl. */
function matrixQuads({ rows, cols, down, across }: MatrixTile, fragment: Fragment, panels: number) {
  const staged = 10 * down * across * fragment.rows;
  return Math.max(5 * panels * (rows + cols), rows + cols + staged);
}

export function fitsMatrices(
  tile: MatrixTile,
  fragment: Fragment,
  workgroupBytes: number,
): boolean {
  const lanes = tile.down * tile.across * fragment.lanes;
  return lanes <= defaultLanes && 16 * matrixQuads(tile, fragment, 1) <= workgroupBytes;
}

export function matrixShape(sizes: Sizes, tuning: Tuning): Shape | undefined {
  if (!tuning.matrices) return;
  const { fragment, largeTile } = tuning.matrices;
  const tile = fillsLargeTiles(sizes, tuning) ? largeTile : smallMatrixTile;
  const { rows, cols, down, across } = tile;
  const panels = 16 * matrixQuads(tile, fragment, 2) <= tuning.workgroupBytes ? 2 : 1;
  const constants = {
    TILE_ROWS: rows,
    TILE_COLS: cols,
    DOWN: rows / down / fragment.rows,
    ACROSS: cols / across / fragment.cols,
    PARTS: 64 / fragment.depth,
    LOADS: Math.ceil((rows + cols) / (down * across * fragment.lanes)),
    PANELS: panels,
    ALIGNED: inQuads(sizes.n),
  };
  const room = { subgroups: down * across, quads: matrixQuads(tile, fragment, panels) };
  const program = withMatrices({ sources: [matrixSource], constants }, fragment, room);
  return { program, rows, cols };
}
