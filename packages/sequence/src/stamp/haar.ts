import type { SparseMatrix, SparseRow } from './sparse.ts';

/** Rows of the transform so far, arranged like the tokens that they stand for. */
type Grid = SparseRow[][];

const transposeGrid = (grid: Grid): Grid =>
  grid[0]?.map((_, x) => grid.map((line) => line[x])) ?? [];

function combine(first: SparseRow, second: SparseRow, sign: number): SparseRow {
  const scaled = (row: SparseRow, factor: number): SparseRow =>
    row.map(([column, weight]) => [column, weight * factor]);
  return [...scaled(first, Math.SQRT1_2), ...scaled(second, sign * Math.SQRT1_2)];
}

/** One level along each line. An odd line's last element joins the averages as it is. */
function splitLines(grid: Grid): [averages: Grid, details: Grid] {
  const pairs = (line: SparseRow[], sign: number) =>
    Array.from({ length: line.length >> 1 }, (_, i) => combine(line[2 * i], line[2 * i + 1], sign));
  return [
    grid.map((line) => [...pairs(line, 1), ...line.slice(line.length & ~1)]),
    grid.map((line) => pairs(line, -1)),
  ];
}

const splitColumns = (grid: Grid) => splitLines(transposeGrid(grid)).map(transposeGrid);

/** The fewest levels that leave at most `room` averages. */
export function haarLevels([height, width]: readonly number[], room: number): number {
  let levels = 0;
  while (Math.ceil(height / 2 ** levels) * Math.ceil(width / 2 ** levels) > Math.max(room, 1)) {
    levels++;
  }
  return levels;
}

/**
 * All levels of the Haar transform of a row-major grid; a sequence has height 1. Averages come
 * first, then details from coarse to fine.
 */
export function haarMatrix([height, width]: readonly number[], levels: number): SparseMatrix {
  let averages: Grid = Array.from({ length: height }, (_, y) =>
    Array.from({ length: width }, (_, x): SparseRow => [[y * width + x, 1]]),
  );
  const details: Grid[] = [];
  for (let level = 0; level < levels; level++) {
    const [smooth, rough] = splitLines(averages);
    const [[coarse, vertical], [horizontal, diagonal]] = [smooth, rough].map(splitColumns);
    details.unshift(horizontal, vertical, diagonal);
    averages = coarse;
  }
  return { columns: height * width, rows: [averages, ...details].flat(2) };
}
