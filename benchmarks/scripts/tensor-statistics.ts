// The statistics that realistic inputs are made to match.
import { elementCount, type HostTensor } from '@lowbit/core';
import { interquartileRange, max, mean, median, standardDeviation } from 'simple-statistics';
import { floatsOf } from '../src/tensors.ts';
import type { Inputs } from '../src/workload.ts';

type Statistics = Record<string, number>;

/** The standard deviation of the logarithms, from their quartiles, which outliers do not move. */
const spreadOf = (sizes: number[]) => interquartileRange(sizes.map(Math.log)) / 1.349;

/** Sizes are RMS. Rows of zeros, as a last token's gradient is, are left out. */
function ofMatrix(values: Float32Array, cols: number): Statistics {
  const rows: { row: Float32Array; size: number }[] = [];
  let peak = 0;
  for (let start = 0; start < values.length; start += cols) {
    const row = values.subarray(start, start + cols);
    let squares = 0;
    for (let col = 0; col < cols; col++) {
      squares += row[col] * row[col];
      peak = Math.max(peak, Math.abs(row[col]));
    }
    if (squares > 0) rows.push({ row, size: Math.sqrt(squares / cols) });
  }
  const [means, squares, fourths] = [0, 0, 0].map(() => new Float64Array(cols));
  for (const { row, size } of rows) {
    for (let col = 0; col < cols; col++) {
      const value = row[col] / size;
      means[col] += value / rows.length;
      squares[col] += (value * value) / rows.length;
      fourths[col] += (value * value * value * value) / rows.length;
    }
  }
  const [rowSizes, columnSizes] = [rows.map(({ size }) => size), Array.from(squares, Math.sqrt)];
  return {
    rowSpread: spreadOf(rowSizes),
    largestRow: max(rowSizes) / median(rowSizes),
    columnSpread: spreadOf(columnSizes),
    largestColumn: max(columnSizes) / median(columnSizes),
    meanShare: means.reduce((sum, each) => sum + each * each, 0) / cols,
    kurtosis: fourths.reduce((sum, fourth, col) => sum + fourth / squares[col] ** 2, 0) / cols,
    peak: peak / median(rowSizes),
  };
}

/** Of every eighth query in the later half of a causal head. */
function ofScores(q: Float32Array, k: Float32Array, dim: number): Statistics {
  const tokens = q.length / dim;
  const [stds, shares]: number[][] = [[], []];
  for (let query = Math.floor(tokens / 2); query < tokens; query += 8) {
    const scores = Array.from({ length: query + 1 }, (_, key) => {
      let score = 0;
      for (let i = 0; i < dim; i++) score += q[query * dim + i] * k[key * dim + i];
      return score / Math.sqrt(dim);
    });
    stds.push(standardDeviation(scores.slice(1)));
    shares.push(1 / scores.reduce((sum, score) => sum + Math.exp(score - scores[0]), 0));
  }
  return { std: mean(stds), sinkShare: mean(shares) };
}

/** A matrix, or each head of `[1, heads, tokens, dim]`. */
function matricesOf(tensor: HostTensor): Float32Array[] {
  const [values, size] = [floatsOf(tensor), elementCount(tensor.shape.slice(-2))];
  return Array.from({ length: values.length / size }, (_, i) =>
    values.subarray(i * size, (i + 1) * size),
  );
}

/** By names such as `x.kurtosis`: the median over all layers and heads, and for `peak` the largest. */
export function statisticsOf(layers: readonly Inputs[]): Statistics {
  const samples: Record<string, number[]> = {};
  const add = (tensor: string, statistics: Statistics) => {
    for (const [name, value] of Object.entries(statistics))
      (samples[`${tensor}.${name}`] ??= []).push(value);
  };
  for (const tensors of layers) {
    for (const [name, tensor] of Object.entries(tensors))
      for (const matrix of matricesOf(tensor))
        add(name, ofMatrix(matrix, tensor.shape.at(-1) as number));
    if (!('q' in tensors)) continue;
    const [queries, keys] = [tensors.q, tensors.k].map(matricesOf);
    queries.forEach((q, head) => {
      const k = keys[Math.floor((head * keys.length) / queries.length)];
      add('scores', ofScores(q, k, tensors.q.shape[3]));
    });
  }
  return Object.fromEntries(
    Object.entries(samples).map(([name, values]) => [
      name,
      Number((name.endsWith('.peak') ? max : median)(values).toPrecision(3)),
    ]),
  );
}
