import {
  bitsOf,
  type CodedMatrix,
  codeTable,
  type CodeTableName,
  codeType,
  type DequantizeSpec,
  groupCount,
  type QuantizeSpec,
} from '@lowbit/core';
import { octets, Place, type Plan, teamOf } from '../plan.ts';
import { bucketedTable } from './bucketed-table.ts';
import { columnStrips } from './center.ts';
import { fitsOperand, fitsWholeRows, quantizeOperand } from './quantize-tiles.ts';
import { zeroedRanges } from './ranges.ts';

/** In the order of the kernels' `Kind`. */
const kinds = ['symmetric', 'affine', 'table'];

/** The longest run that one block measures and then finds again in its cache. */
const maxPiece = 16_384;

export function tableConstant(plan: Plan, name: CodeTableName, bits: number): Place {
  const { values, midpoints } = codeTable(name, bits);
  return plan.constant(Float32Array.of(...values, ...midpoints));
}

function sharedArguments(plan: Plan, spec: QuantizeSpec | DequantizeSpec) {
  const { batch, rows, cols, group, format } = spec;
  const length = batch * rows * cols;
  const stochastic = 'rounding' in spec && spec.rounding === 'stochastic';
  return {
    length,
    rows,
    // Whole runs do not care where rows end.
    cols: group !== 'column' && cols % group === 0 ? length : cols,
    group: group === 'column' ? 0 : group,
    groups: groupCount(spec),
    kind: kinds.indexOf(format.kind),
    bits: format.bits,
    width: bitsOf(codeType(format)),
    table: format.kind === 'table' && tableConstant(plan, format.table, format.bits),
    ...{ team: 0, piece: 0, run: 0, across: 0, stochastic },
    ...(!stochastic && { key0: 0, key1: 0 }),
  };
}

/** A thread for each octet up to a warp, and the whole block for long runs. */
function teamFor(piece: number): number {
  return piece > 1024 ? 256 : teamOf(piece / 8);
}

/** Of a tile, so that a flat tensor's tiles are runs. */
const flatCols = 128;

/** For the tile kernels: codes whose groups are the rows, the columns or the whole of one matrix. */
function asMatrix(spec: QuantizeSpec): CodedMatrix | undefined {
  const { batch, rows, cols, group, format, rounding } = spec;
  const { bits } = format;
  const kind = format.kind === 'affine' ? 'affine' : 'symmetric';
  const isBucketed = bits === 8 && rounding === 'nearest';
  if (format.kind === 'table' && !(format.table === 'dynamic-signed' && isBucketed))
    return undefined;
  const quantizer = { source: 0, dtype: 'f32', block: 1, rounding, kept: true } as const;
  const length = batch * rows * cols;
  const shaped = (per: CodedMatrix['per'], width: number): CodedMatrix => ({
    rows: length / width,
    cols: width,
    kind,
    bits,
    per,
    quantizer,
  });
  if (group === 'column') return batch === 1 ? shaped('column', cols) : undefined;
  if (group === length) return length % flatCols === 0 ? shaped('tensor', flatCols) : undefined;
  return cols % group === 0 && fitsWholeRows(group) ? shaped('row', group) : undefined;
}

export function quantize(plan: Plan, spec: QuantizeSpec): void {
  const matrix = asMatrix(spec);
  if (matrix && fitsOperand(matrix)) {
    const isTable = spec.format.kind === 'table';
    return quantizeOperand(
      plan,
      matrix,
      isTable ? plan.constant(bucketedTable('dynamic-signed')) : undefined,
    );
  }
  const args = { ...sharedArguments(plan, spec), values: new Place('x') };
  const { length, cols, group, groups } = args;
  const piece = Math.min(group, maxPiece);
  const team = teamFor(piece);
  const startOnOctets = groups === 1 || (group % 8 === 0 && (cols % 8 === 0 || cols === length));
  if (spec.group !== 'column' && startOnOctets && group === piece) {
    return plan.launch('quantizeRuns', { threads: groups * team }, { ...args, piece, team });
  }
  const { ranges } = zeroedRanges(plan, groups);
  const scalings = plan.scratch(8 * groups);
  if (spec.group === 'column') {
    const stripRows = 128;
    plan.launch('measureColumns', columnStrips(spec, stripRows), {
      ...args,
      ranges,
      piece: stripRows,
    });
  } else {
    const threads = groups * Math.ceil(group / piece) * team;
    plan.launch('measureRuns', { threads }, { ...args, ranges, piece, team });
  }
  plan.launch('finishRanges', { threads: groups }, { ...args, ranges, scalings });
  plan.launch('encode', octets(length), { ...args, scalings });
}

/** For a whole tensor whose symmetric scale is known. */
export function encodeByScale(
  plan: Plan,
  spec: QuantizeSpec,
  places: Record<'codes' | 'scales', Place>,
): void {
  const args = { ...sharedArguments(plan, spec), ...places, values: new Place('x') };
  plan.launch('encodeByScale', octets(args.length), args);
}

export function dequantize(plan: Plan, spec: DequantizeSpec): void {
  const args = { ...sharedArguments(plan, spec), values: new Place('y') };
  const { length, rows, cols, group } = args;
  const inQuads = cols % 4 === 0 && (group === 0 || (cols === length && group % 4 === 0));
  if (!inQuads) return plan.launch('decode', octets(length), args);
  const divisors = { run: group || rows * cols, across: cols };
  plan.launch('decodeQuads', { threads: length / 16 }, { ...args, ...divisors });
}
