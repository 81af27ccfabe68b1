import { codeTable, type CodeTableName, codeTableNames } from '@lowbit/core';
import type { Field } from '../call.ts';

const tables = new Map<string, Float32Array>();

/** The fields of a `StoredTable` that is not used. */
export const noTable: Field[] = [0, 0];

/** The fields of a `StoredTable`. */
export function storedTable(name: CodeTableName, bits: number): Field[] {
  const key = `${name}/${bits}`;
  let entries = tables.get(key);
  if (!entries) {
    const { values, midpoints } = codeTable(name, bits);
    tables.set(key, (entries = Float32Array.of(...values, ...midpoints)));
  }
  return [codeTableNames.indexOf(name), entries];
}
