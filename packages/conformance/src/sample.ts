// Samples of the suite, for runs that would take too long with every case.
import { decompositionOf, Device, type KernelSpec, operandsOf, opNames } from '@lowbit/core';
import type { Case } from './case.ts';
import { allCases } from './ops/index.ts';

/** The length of the case's longest operand. */
export function sizeOf({ spec }: Case): number {
  return Math.max(...Object.values(operandsOf(spec)).map(({ length }) => length));
}

/** At most `count` cases, evenly spaced. */
export function spread(from: Case[], count: number): Case[] {
  const step = Math.ceil(from.length / count);
  return from.filter((_, index) => index % step === step >> 1);
}

/** What a backend with this table of ops is asked to prepare in order to run `specs`. */
export function kernelsFor(table: object, specs: readonly KernelSpec[]): KernelSpec[] {
  return specs.flatMap((spec) =>
    spec.op in table || !decompositionOf(spec) ? [spec] : kernelsFor(table, Device.partsOf(spec)),
  );
}

export function ofEachOp(from: Case[], count: number): Case[] {
  return opNames.flatMap((op) =>
    spread(
      from.filter(({ spec }) => spec.op === op),
      count,
    ),
  );
}

/** A `filter` for `runConformance`: the checks of the driver, and at most `count` cases of each op. */
export function sampleFilter(count: number): (name: string) => boolean {
  const names = new Set(ofEachOp(allCases(), count).map(({ name }) => name));
  return (name) => names.has(name) || name.startsWith('driver');
}
