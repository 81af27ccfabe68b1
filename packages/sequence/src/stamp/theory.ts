import {
  badInput,
  checkArguments,
  checkInteger,
  checkNumber,
  checkNumbers,
  errorMetrics,
  maxElements,
} from '@lowbit/core';

function checkEnergies(energies: ArrayLike<number>): void {
  checkNumbers('energies', energies);
  if (!Array.from(energies).every((energy) => energy >= 0 && energy < Infinity)) {
    throw badInput('energies are squared norms: finite, and not negative');
  }
}

/** The signal-to-quantization-noise ratio, in decibels. */
export function sqnr(actual: ArrayLike<number>, exact: ArrayLike<number>): number {
  checkArguments('sqnr(actual, exact)', arguments, 2);
  return -20 * Math.log10(errorMetrics(actual, exact).relativeL2);
}

/** The most squared error that rows of these squared norms and widths can get. */
export function errorBound(
  energies: ArrayLike<number>,
  bits: ArrayLike<number>,
  features: number,
): number {
  checkArguments('errorBound(energies, bits, features)', arguments, 3);
  checkEnergies(energies);
  checkNumbers('bits', bits);
  checkInteger('features', features, 1, maxElements);
  if (energies.length !== bits.length) {
    throw badInput(`${energies.length} energies need as many widths, not ${bits.length}`);
  }
  const terms = Array.from(energies, (energy, row) => energy / (2 ** bits[row] - 1) ** 2);
  return (features / 2) * terms.reduce((sum, term) => sum + term, 0);
}

/** The real-valued widths of least {@link errorBound} that have this average. */
export function optimalBits(energies: ArrayLike<number>, averageBits: number): number[] {
  checkArguments('optimalBits(energies, averageBits)', arguments, 2);
  checkEnergies(energies);
  checkNumber('averageBits', averageBits, 0);
  const list = Array.from(energies);
  // A row of zeros would otherwise give all the others infinitely many bits.
  const floor = list.reduce((most, energy) => Math.max(most, energy * 2 ** -48), Number.MIN_VALUE);
  const needs = list.map((energy) => Math.log2(Math.max(energy, floor)) / 2);
  const meanNeed = needs.reduce((sum, need) => sum + need, 0) / needs.length;
  return needs.map((need) => need - meanNeed + averageBits);
}
