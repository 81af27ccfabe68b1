// Seeded tensors that are distributed as those of pretrained transformers are. Each figure is about
// that of the median layer of SmolLM2-135M and GPT-2: docs/checks.md has them side by side.
import { elementCount, normalValues } from '@lowbit/core';
import { f32Tensor, mapValues } from '../tensors.ts';
import type { Inputs } from '../workload.ts';

/** A row is a token, or an output of a weight matrix. A column is a channel. Sizes are RMS. */
interface Profile {
  /** The standard deviations of the logarithms of the rows' sizes, and of ordinary columns'. */
  rowSpread: number;
  columnSpread: number;
  /** The first row over the median one. Default 1. */
  firstRow?: number;
  /** The share of the columns that are outliers, and the largest of them over the median column. */
  outliers?: { share: number; largest: number };
  /** How much of a column's energy is its mean: in an ordinary one, and in an outlier. Default 0. */
  meanShare?: { ordinary: number; outlier: number };
  /** Of the values, once the sizes of rows and columns are divided out. Default 3, a Gaussian's. */
  kurtosis?: number;
}

const scoreOperand: Profile = {
  rowSpread: 0,
  columnSpread: 0.37,
  outliers: { share: 0.02, largest: 6 },
  meanShare: { ordinary: 0.4, outlier: 0.9 },
};

const profiles = {
  x: {
    rowSpread: 0.08,
    columnSpread: 0.2,
    outliers: { share: 0.012, largest: 16 },
    meanShare: { ordinary: 0.1, outlier: 0.6 },
    kurtosis: 3.7,
  },
  w: { rowSpread: 0.1, firstRow: 2.5, columnSpread: 0.08, kurtosis: 3.3 },
  dy: {
    rowSpread: 0.7,
    firstRow: 12,
    columnSpread: 0.4,
    outliers: { share: 0.004, largest: 7 },
    kurtosis: 6.5,
  },
  q: scoreOperand,
  k: scoreOperand,
  v: {
    rowSpread: 0.2,
    firstRow: 0.18,
    columnSpread: 0.13,
    outliers: { share: 0.01, largest: 2.4 },
    meanShare: { ordinary: 0.13, outlier: 0.13 },
  },
  dout: { rowSpread: 0.75, firstRow: 12, columnSpread: 0.09 },
} satisfies Record<string, Profile>;

/**
 * The first token's largest value, over the RMS of an ordinary token. Only a few layers of a model
 * have such a token, but they are enough to ruin it: GPT-2's reaches 400, and SmolLM2's 17,000.
 */
const massiveValue = 1000;

/** The standard deviation of a query's scores, and the share of its attention that the first key draws. */
const scoreStd = 1.85;
const sinkShare = 0.35;

/** Outliers fall from the largest size to this one, in equal ratios. */
const leastOutlier = 4;

/** `stream` tells the matrices apart. */
function matrixOf(profile: Profile, rows: number, cols: number, stream: number): Float32Array {
  const { rowSpread, columnSpread, firstRow = 1, outliers, meanShare, kurtosis = 3 } = profile;
  const normals = (count: number, step: number) => normalValues(count, { seed: 2, stream, step });
  const rowSizes = normals(rows, 0).map((z) => Math.exp(rowSpread * z));
  rowSizes[0] = firstRow;
  const columnSizes = normals(cols, 1).map((z) => Math.exp(columnSpread * z));
  const shares = new Float32Array(cols).fill(meanShare?.ordinary ?? 0);
  const draws = normals(cols, 2);
  if (outliers) {
    const count = Math.ceil(outliers.share * cols);
    const shuffled = [...draws.keys()].sort((a, b) => Math.abs(draws[a]) - Math.abs(draws[b]));
    shuffled.slice(0, count).forEach((col, rank) => {
      columnSizes[col] = outliers.largest * (leastOutlier / outliers.largest) ** (rank / count);
      shares[col] = meanShare?.outlier ?? 0;
    });
  }
  // A Gaussian times a log-normal of this spread has that kurtosis.
  const tail = Math.sqrt(Math.log(kurtosis / 3) / 4);
  const tails = normals(rows * cols, 3);
  return normals(rows * cols, 4).map((z, i) => {
    const col = i % cols;
    const noise = z * Math.exp(tail * (tails[i] - tail));
    const value =
      Math.sign(draws[col]) * Math.sqrt(shares[col]) + Math.sqrt(1 - shares[col]) * noise;
    return rowSizes[(i - col) / cols] * columnSizes[col] * value;
  });
}

type Shapes = Readonly<Record<string, readonly number[]>>;

/** `x`, `w` and `dy` of a layer. The last axis of each has its channels. */
export function realisticLayer(shapes: Shapes): Inputs {
  return mapValues(shapes, (shape, name, stream) => {
    const cols = shape[shape.length - 1];
    const values = matrixOf(profiles[name as 'x'], elementCount(shape) / cols, cols, stream);
    if (name === 'x') {
      const ordinary = values.subarray(cols);
      const rms = Math.sqrt(ordinary.reduce((sum, x) => sum + x * x, 0) / ordinary.length);
      values[Math.floor(cols / 3)] = massiveValue * rms;
    }
    return f32Tensor(values, shape);
  });
}

/** The mean of each column, and of its square. */
function momentsOf(matrix: Float32Array, cols: number) {
  const [means, squares] = [new Float64Array(cols), new Float64Array(cols)];
  const rows = matrix.length / cols;
  matrix.forEach((value, i) => {
    means[i % cols] += value / rows;
    squares[i % cols] += (value * value) / rows;
  });
  return { means, squares };
}

/** Scales one head's queries to real scores, and turns its first key into an attention sink. */
function shapeScores(q: Float32Array, k: Float32Array, dim: number): void {
  const [queries, keys] = [q, k].map((matrix) => momentsOf(matrix, dim));
  const variance = queries.squares.reduce(
    (sum, square, col) => sum + (square * (keys.squares[col] - keys.means[col] ** 2)) / dim,
    0,
  );
  const factor = scoreStd / Math.sqrt(variance);
  q.forEach((value, i) => (q[i] = factor * value));
  // A causal query sees half of the keys on average, and their weights are log-normal.
  const lead = Math.log(((k.length / dim / 2) * sinkShare) / (1 - sinkShare)) + scoreStd ** 2 / 2;
  const meanSquare = queries.means.reduce((sum, mean) => sum + mean * mean, 0);
  const step = (lead * Math.sqrt(dim)) / (factor * meanSquare);
  k.set(keys.means.map((mean, col) => mean + step * queries.means[col]));
}

/** `q`, `k`, `v` and any `dout`, each `[1, heads, tokens, dim]` with the same heads. */
export function realisticHeads(shapes: Shapes): Inputs {
  const [, heads, , dim] = shapes.q;
  const matrices = mapValues(shapes, ([, , rows, cols], name, index) =>
    Array.from({ length: heads }, (_, head) =>
      matrixOf(profiles[name as 'q'], rows, cols, 16 + index * heads + head),
    ),
  );
  matrices.q.forEach((q, head) => shapeScores(q, matrices.k[head], dim));
  return mapValues(shapes, (shape, name) => {
    const values = new Float32Array(elementCount(shape));
    matrices[name].forEach((matrix, head) => values.set(matrix, head * matrix.length));
    return f32Tensor(values, shape);
  });
}
