import { bitsOf, scaledExponents, type SpecOf } from '@lowbit/core';
import { defaultLanes, elementwise, inQuads, type Step } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import rowsSource from './convert-rows.wgsl?raw';
import source from './convert.wgsl?raw';

function scaledRows(length: number, rowLength: number): Step {
  const groupRows = 4 * Math.ceil(defaultLanes / rowLength);
  return {
    sources: [halves, rowsSource],
    constants: {
      ALIGNED: inQuads(rowLength),
      LEAST_FIELD: 127 + scaledExponents.least,
      MOST_FIELD: 127 + scaledExponents.most,
    },
    params: { rows: length / rowLength, rowLength, groupRows },
    workgroups: Math.ceil(length / rowLength / groupRows),
  };
}

export function convert({ length, from, to, scaledRow }: SpecOf<'convert'>): Step[] {
  if (scaledRow !== undefined) return [scaledRows(length, scaledRow)];
  const F16 = from === 'f16' || to === 'f16';
  const constants = { X_BITS: bitsOf(from), Y_BITS: bitsOf(to), F16 };
  return [elementwise(length, { sources: [halves, source], constants })];
}
