// Quantizes up to four matrices, in at most two launches.
import {
  bitsOf,
  type CodedMatrix,
  codedShape,
  codeType,
  maxElements,
  roundUp,
  scaleCount,
} from '@lowbit/core';
import { nowhere, Place, type Plan } from '../plan.ts';
import { chunkBytes } from './pack.ts';
import { zeroedRanges } from './ranges.ts';

const [unitLength, tileUnits, tileCols] = [64, 128, 128];
const maxCodings = 4;
const noCoding = 2 ** 32 - 1;

/** The work for one matrix. Without a quantizer, it transposes codes that are bytes. */
export interface Coding {
  matrix: CodedMatrix;
  /** Codings that have the same object here read their tiles together. */
  source: Place;
  /** `usual` is the ops' layout. The other two are packed rows, of its rows or of its columns. */
  layout: 'usual' | 'rows' | 'transposed';
  codes: Place;
  scales?: Place;
  offsets?: Place;
  /** Whether to sum the codes of each stored row. */
  summed?: boolean;
  /** The bits of a stored code. Default 8. */
  width?: number;
}

export function fitsTiles(matrix: CodedMatrix): boolean {
  const { bits, quantizer } = matrix;
  const [rows, cols] = codedShape(matrix);
  const packedBytes = roundUp(rows, chunkBytes) * roundUp(cols, chunkBytes);
  return bits > 1 && [1, unitLength].includes(quantizer?.block ?? 1) && packedBytes <= maxElements;
}

/** Whether {@link quantizeOperand} takes it. Codes narrower than a byte are written 16 at a time. */
export const fitsOperand = (matrix: CodedMatrix) =>
  fitsTiles(matrix) && (codeType(matrix) === 'i8' || codedShape(matrix)[1] % chunkBytes === 0);

/** Whether a tile holds whole rows of this length, which are then quantized in one pass. */
export const fitsWholeRows = (cols: number) =>
  cols % unitLength === 0 && cols <= unitLength * tileUnits;

/** The count and the length of the stored rows. */
export function storedShape({ matrix, layout }: Pick<Coding, 'matrix' | 'layout'>) {
  const shape = codedShape(matrix);
  const [lines, length] = layout === 'transposed' ? shape.reverse() : shape;
  return { lines, pitch: layout === 'usual' ? length : roundUp(length, chunkBytes) };
}

function flagsOf({ matrix: { kind, per, quantizer }, layout }: Coding): number {
  // In the order of the kernels' bits.
  const flags = [
    layout === 'transposed' || per === 'column',
    layout === 'transposed',
    quantizer?.block === unitLength,
    quantizer && kind === 'affine',
    quantizer?.rounding === 'stochastic',
    per === 'tensor',
  ];
  return flags.reduce<number>((word, flag, bit) => (flag ? word | (1 << bit) : word), 0);
}

/** Up to two codings of one source, and the tiles that it is cut into. */
function tilingOf(codings: readonly Coding[]) {
  const [{ matrix, source }] = codings;
  const { rows, cols, per, quantizer } = matrix;
  const units = cols / unitLength;
  const fitsRows = codings.length === 1 && per === 'row' && fitsWholeRows(cols);
  const wholeRows = fitsRows ? Math.floor(tileUnits / units) : 0;
  const strips = wholeRows ? 1 : Math.ceil(cols / tileCols);
  return {
    ...{ codings, values: source, rows, cols, wholeRows, strips },
    elementBytes: quantizer ? bitsOf(quantizer.dtype) / 8 : 1,
    rowUnits: wholeRows ? units : tileCols / unitLength,
    tiles: strips * Math.ceil(rows / (wholeRows || unitLength)),
    measured: quantizer !== undefined && !wholeRows,
  };
}

function tilingsOf(codings: readonly Coding[]) {
  const groups: Coding[][] = [];
  for (const coding of codings) {
    const alike = ([{ source, matrix }, second]: Coding[]) =>
      !second && source === coding.source && matrix.cols === coding.matrix.cols;
    const group = groups.find(alike);
    if (group) group.push(coding);
    else groups.push([coding]);
  }
  return groups.map(tilingOf).sort((a, b) => Number(b.measured) - Number(a.measured));
}

/** Gives each part the next places of an array, from `start` on. Empty parts get 0. */
function laidOut(sizes: readonly number[], start: number) {
  let count = start;
  // Products may read these as whole chunks.
  const firsts = sizes.map((size) => size && (count += roundUp(size, 4)) - roundUp(size, 4));
  return { firsts, count: count > start ? count : 0 };
}

/** Whether one call can take so many. */
export const fitTogether = (count: number) => count <= maxCodings;

/**
 * A coding's place in the list picks its key from the scalars, as in `quantizing-gemm`, so the list
 * may have gaps. Gives the place of each one's sums.
 */
export function quantizeTiles(
  plan: Plan,
  list: readonly (Coding | undefined)[],
  table?: Place,
): (Place | undefined)[] {
  const tilings = tilingsOf(list.filter((coding) => coding !== undefined));
  if (tilings.length === 0) return [];
  const measured = tilings.filter((tiling) => tiling.measured);
  const tilesOf = (some: typeof tilings) => some.reduce((sum, { tiles }) => sum + tiles, 0);
  const slots = Array.from({ length: maxCodings }, (_, index) => index);
  const isMeasured = (coding: Coding) => measured.some(({ codings }) => codings.includes(coding));
  // A `RangeReader` counts in the first two.
  const ranges = laidOut(
    list.map((coding) => (coding && isMeasured(coding) ? scaleCount(coding.matrix) : 0)),
    2,
  );
  const sums = laidOut(
    list.map((coding) => (coding?.summed ? storedShape(coding).lines : 0)),
    4,
  );
  const ofTilings = (name: keyof (typeof tilings)[number]) => [name, tilings.map((t) => t[name])];
  const places = (name: 'codes' | 'scales' | 'offsets') =>
    slots.map((index) => list[index]?.[name] ?? nowhere);
  const sumsPlace = plan.scratch(4 * sums.count);
  const fields = [
    'values',
    'elementBytes',
    'rows',
    'cols',
    'strips',
    'rowUnits',
    'wholeRows',
  ] as const;
  const args = {
    table,
    ...Object.fromEntries(fields.map(ofTilings)),
    firstTile: slots.map((index) => tilesOf(tilings.slice(0, index))),
    codings: tilings.flatMap(({ codings: [first, second] }) => [
      list.indexOf(first),
      second ? list.indexOf(second) : noCoding,
    ]),
    ...{ codes: places('codes'), scales: places('scales'), offsets: places('offsets') },
    flags: list.map((coding) => coding && flagsOf(coding)),
    bits: list.map((coding) => coding?.matrix.bits),
    width: list.map((coding) => coding?.width ?? 8),
    pitch: list.map((coding) => coding && storedShape(coding).pitch),
    ...{ firstRange: ranges.firsts, firstSum: sums.firsts, sums: sumsPlace, sumCount: sums.count },
    ...(ranges.count > 0 ? zeroedRanges(plan, ranges.count) : { ranges: nowhere, rangeCount: 0 }),
  };
  const launch = (kernel: string, blocks: number) =>
    plan.launch(kernel, { blocks }, { ...args, blocks });
  if (ranges.count + sums.count > 0)
    launch('measureTiles', tilesOf(measured) || Math.ceil(sums.count / tileUnits));
  launch(table ? 'encodeTilesByTable' : 'encodeTiles', tilesOf(tilings));
  return sums.firsts.map((first) =>
    first ? new Place(sumsPlace.base, sumsPlace.offset + 4 * first) : undefined,
  );
}

/**
 * For an op whose operands are `x`, `codes`, `scales` and `offsets`. With the bucketed form of the
 * signed dynamic `table`, its codes take the place of symmetric ones.
 */
export function quantizeOperand(plan: Plan, matrix: CodedMatrix, table?: Place): void {
  const [source, codes, scales, offsets] = ['x', 'codes', 'scales', 'offsets'].map(
    (name) => new Place(name),
  );
  const width = bitsOf(codeType(matrix));
  quantizeTiles(plan, [{ matrix, source, layout: 'usual', codes, scales, offsets, width }], table);
}
