// Labelled samples for the classifiers, split and ready to be standardized.
import { badInput } from '@lowbit/core';
import { imputeMeans } from '@lowbit/io/encoded-features';
import type { Labelled } from '@lowbit/io/labelled';
import { readLabelled } from '@lowbit/io/labelled-files';
import { shuffled } from './order.ts';

export interface Samples extends Labelled {
  /** Rows, by number. */
  readonly training: Int32Array;
  readonly validation: Int32Array;
  /** For each input of the model, where each category is one: `value * scale + shift` is standardized. */
  readonly scale: Float32Array;
  readonly shift: Float32Array;
}

/** Enough for a mean and a std that only set the scale. */
const rowsForMoments = 2048;

/** Pixels share one mean and std, and a table's columns each have their own. Categories stay 0 or 1. */
function standardizer({ values, features, image, categories }: Labelled, rows: Int32Array) {
  const stride = image ? Math.ceil(rows.length / rowsForMoments) : 1;
  const groups = image ? 1 : features;
  const [means, squares] = [new Float64Array(groups), new Float64Array(groups)];
  let count = 0;
  for (let index = 0; index < rows.length; index += stride) {
    for (let feature = 0; feature < features; feature++) {
      const group = feature % groups;
      if (group === 0) count++;
      const value = values[rows[index] * features + feature];
      const distance = value - means[group];
      means[group] += distance / count;
      squares[group] += distance * (value - means[group]);
    }
  }
  const scale = new Float32Array(features).map((_, feature) => {
    const std = Math.sqrt(squares[feature % groups] / count);
    return std > 1e-30 ? 1 / std : 0;
  });
  const shift = scale.map((factor, feature) => -means[feature % groups] * factor);
  const expanded = (factors: Float32Array, neutral: number) =>
    categories
      ? new Float32Array(
          categories.flatMap((size, feature) =>
            size ? Array<number>(size).fill(neutral) : factors[feature],
          ),
        )
      : factors;
  return { scale: expanded(scale, 1), shift: expanded(shift, 0) };
}

/** Only the samples of a range of classes, such as `0-4`, which are counted from 0. */
function withClasses(data: Labelled, range: string): Labelled {
  const { values, features, labels, classes, testCount, notes } = data;
  const [first, last] = /^(\d+)-(\d+)$/.exec(range)?.slice(1).map(Number) ?? [NaN, NaN];
  if (!(first < last && last < classes.length)) {
    throw badInput(
      `classes must be a range of two or more within 0-${classes.length - 1}, not ${JSON.stringify(range)}`,
    );
  }
  const rows = [...labels.keys()].filter((row) => labels[row] >= first && labels[row] <= last);
  const tested = rows.filter((row) => row >= labels.length - testCount).length;
  if (tested === rows.length) throw badInput(`the classes ${range} have no training samples`);
  for (const [place, row] of rows.entries())
    values.copyWithin(place * features, row * features, (row + 1) * features);
  return {
    ...data,
    values: values.subarray(0, rows.length * features),
    labels: Int32Array.from(rows, (row) => labels[row] - first),
    classes: classes.slice(first, last + 1),
    testCount: tested,
    notes: [...notes, `Left out ${labels.length - rows.length} samples of other classes`],
  };
}

/** Data without test samples of its own gives up a tenth, the same for every seed. */
export async function loadSamples(path: string, label: string, classes = ''): Promise<Samples> {
  const whole = await readLabelled(path, label || undefined);
  const data = classes ? withClasses(whole, classes) : whole;
  const count = data.labels.length;
  if (data.classes.length < 2) throw badInput(`${path}: ${data.origin} has only one class`);
  const rows = data.testCount
    ? new Int32Array(count).map((_, row) => row)
    : shuffled(count, { seed: 0 });
  const split = count - (data.testCount || Math.ceil(count / 10));
  const training = rows.subarray(0, split);
  if (data.values instanceof Float32Array) imputeMeans(data.values, data.features, training);
  return { ...data, training, validation: rows.subarray(split), ...standardizer(data, training) };
}
