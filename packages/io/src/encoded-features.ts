// Features as the readers store them: a missing number is NaN, and a category is its place or -1.

/** Puts in each NaN's place the mean of its column over the rows `known`, or else 0. */
export function imputeMeans(values: Float32Array, features: number, known: Iterable<number>): void {
  if (!values.includes(NaN)) return;
  const [sums, counts] = [new Float64Array(features), new Float64Array(features)];
  for (const row of known) {
    for (let feature = 0; feature < features; feature++) {
      const value = values[row * features + feature];
      if (Number.isNaN(value)) continue;
      sums[feature] += value;
      counts[feature]++;
    }
  }
  for (let i = 0; i < values.length; i++)
    if (Number.isNaN(values[i])) values[i] = sums[i % features] / (counts[i % features] || 1);
}

/** The number of features once each category has its own. */
export const expandedCount = (categories: readonly number[]) =>
  categories.reduce((count, size) => count + (size || 1), 0);

/** Copies a row into `target` from `start`, with a 0 or 1 for each category. */
export function oneHotRow(
  row: ArrayLike<number>,
  categories: readonly number[],
  target: Float32Array | Uint8Array,
  start: number,
): void {
  for (let feature = 0, at = start; feature < categories.length; feature++) {
    if (categories[feature] === 0) target[at++] = row[feature];
    for (let place = 0; place < categories[feature]; place++)
      target[at++] = Number(place === row[feature]);
  }
}
