import { bitsOf } from '@lowbit/core';
import {
  inQuads,
  loadWork,
  type Planner,
  powerOfTwoFrom,
  type Step,
  workgroupsFor,
} from '../step.ts';
import search from '../wgsl/search.wgsl?raw';
import edgeSoftmaxSource from './sparse/edge-softmax.wgsl?raw';
import featuresSource from './sparse/features.wgsl?raw';
import graph from './sparse/graph.wgsl?raw';
import sddmmSource from './sparse/sddmm.wgsl?raw';
import spmmSource from './sparse/spmm.wgsl?raw';

const bind = { keys: 'rowStarts' };

/** Pieces grow from the least size to keep their sums within this memory, until i32 could overflow. */
const pieceLimits = { least: 128, most: 65_536, bytes: 2 ** 24 };

export const spmm: Planner<'spmm'> = (spec) => {
  const { batch, rows, sources, edges, heads, cols, features, weights } = spec;
  const lineBytes = 4 * heads * cols;
  const fitting = powerOfTwoFrom((batch * edges * lineBytes) / pieceLimits.bytes);
  const piece = Math.min(Math.max(fitting, pieceLimits.least), pieceLimits.most);
  const pieceLines = batch * Math.floor(edges / piece) + 1;
  const step = (lines: number, ofPieces: boolean): Step => ({
    sources: [search, graph, featuresSource, spmmSource],
    constants: { ALIGNED: inQuads(cols), FEATURE_BITS: bitsOf(features) },
    params: {
      batch,
      rows,
      sources,
      edges,
      heads,
      cols,
      piece,
      ofPieces,
      weightBits: weights === 'none' ? 0 : bitsOf(weights),
      signedWeights: weights.startsWith('i'),
      hasEdgeIds: spec.edgeIds,
      hasRowScales: spec.rowScales,
      hasColScales: spec.colScales,
    },
    workgroups: workgroupsFor(lines * heads * Math.ceil(cols / 4)),
    laneWork: (ofPieces ? piece : edges / rows) * loadWork,
  });
  return [
    {
      ...step(pieceLines, true),
      bind: { ...bind, earlier: 'colScales', y: 'pieces' },
      scratch: { pieces: pieceLines * lineBytes },
    },
    { ...step(batch * rows, false), bind: { ...bind, earlier: 'pieces' } },
  ];
};

export const sddmm: Planner<'sddmm'> = ({
  rows,
  sources,
  edges,
  heads,
  cols,
  features,
  combine,
}) => [
  {
    sources: [search, graph, featuresSource, sddmmSource],
    constants: { ALIGNED: inQuads(cols), FEATURE_BITS: bitsOf(features) },
    params: { rows, sources, edges, heads, cols, adds: combine === 'add' },
    bind,
    workgroups: workgroupsFor(edges * heads),
    laneWork: (cols / 4) * loadWork,
  },
];

export const edgeSoftmax: Planner<'edge-softmax'> = ({ rows, edges, heads, pass }) => [
  {
    sources: [search, graph, edgeSoftmaxSource],
    entry: pass,
    params: { rows, edges, heads },
    bind,
    workgroups: workgroupsFor(rows * heads),
    laneWork: (edges / rows) * loadWork,
  },
];
