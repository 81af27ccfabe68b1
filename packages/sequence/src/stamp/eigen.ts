// The eigenvectors of a symmetric matrix, in f64 on the host. Matrices are lists of rows.

type Matrix = Float64Array[];

function dot(a: Float64Array, b: Float64Array, from: number): number {
  let sum = 0;
  for (let i = from; i < a.length; i++) sum += a[i] * b[i];
  return sum;
}

function subtract(target: Float64Array, factor: number, row: Float64Array, from: number): void {
  for (let i = from; i < target.length; i++) target[i] -= factor * row[i];
}

/** Householder reflections, in place, such that `basis * matrix * transpose(basis)` is tridiagonal. */
function tridiagonalize(matrix: Matrix) {
  const size = matrix.length;
  const offDiagonal = new Float64Array(size);
  const diagonal = matrix.map((row, index) => {
    const from = index + 1;
    if (from === size) return row[index];
    // The rest of the row becomes the Householder vector, with a squared length of 2.
    offDiagonal[index] = Math.sqrt(dot(row, row, from)) * (row[from] > 0 ? -1 : 1);
    row[from] -= offDiagonal[index];
    const length = Math.sqrt(dot(row, row, from) / 2) || 1;
    for (let i = from; i < size; i++) row[i] /= length;
    const image = Float64Array.from(matrix, (other, i) => (i < from ? 0 : dot(other, row, from)));
    subtract(image, dot(image, row, from) / 2, row, from);
    for (let i = from; i < size; i++) {
      subtract(matrix[i], row[i], image, from);
      subtract(matrix[i], image[i], row, from);
    }
    return row[index];
  });
  const basis = matrix.map((_, index) => {
    const row = new Float64Array(size).fill(1, index, index + 1);
    for (let i = index - 1; i >= 0; i--)
      subtract(row, dot(row, matrix[i], i + 1), matrix[i], i + 1);
    return row;
  });
  return { diagonal, offDiagonal, basis };
}

function givensRotate(upper: Float64Array, lower: Float64Array, cos: number, sin: number): void {
  for (let i = 0; i < upper.length; i++) {
    const first = upper[i];
    upper[i] = cos * first + sin * lower[i];
    lower[i] = cos * lower[i] - sin * first;
  }
}

/** One implicit QR step with Wilkinson's shift, on the rows from `first` to `last`. */
function qrStep(bands: ReturnType<typeof tridiagonalize>, first: number, last: number): void {
  const { diagonal, offDiagonal, basis } = bands;
  const [half, corner] = [(diagonal[last - 1] - diagonal[last]) / 2, offDiagonal[last - 1]];
  const shift =
    diagonal[last] - corner ** 2 / (half + (half < 0 ? -1 : 1) * Math.hypot(half, corner));
  let [lead, bulge] = [diagonal[first] - shift, offDiagonal[first]];
  for (let i = first; i < last; i++) {
    const length = Math.hypot(lead, bulge);
    const [cos, sin] = length === 0 ? [1, 0] : [lead / length, bulge / length];
    if (i > first) offDiagonal[i - 1] = length;
    const gap = diagonal[i + 1] - diagonal[i];
    const moved = sin * (sin * gap + 2 * cos * offDiagonal[i]);
    diagonal[i] += moved;
    diagonal[i + 1] -= moved;
    lead = offDiagonal[i] = cos * sin * gap + (cos * cos - sin * sin) * offDiagonal[i];
    if (i + 1 < last) {
      bulge = sin * offDiagonal[i + 1];
      offDiagonal[i + 1] *= cos;
    }
    givensRotate(basis[i], basis[i + 1], cos, sin);
  }
}

/** Orthonormal rows, largest eigenvalue first. `matrix` must be finite, and is overwritten. */
export function eigenvectors(matrix: Matrix): Matrix {
  const bands = tridiagonalize(matrix);
  const { diagonal, offDiagonal, basis } = bands;
  const noise = Number.EPSILON * Math.max(...diagonal.map(Math.abs), ...offDiagonal.map(Math.abs));
  for (let last = matrix.length - 1; last > 0;) {
    let first = last;
    while (first > 0 && Math.abs(offDiagonal[first - 1]) > noise) first--;
    if (first === last) last--;
    else qrStep(bands, first, last);
  }
  return [...basis.keys()].sort((a, b) => diagonal[b] - diagonal[a]).map((index) => basis[index]);
}
