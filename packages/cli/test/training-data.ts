import { normalValues } from '@lowbit/core';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const backend = `--backend ${process.env.LOWBIT_NATIVE_ADDON ? 'native' : 'wasm'} --threads 1`;

/** Writes `table.csv`, whose class is the sign of its first column, and `text.txt`. */
export function writeTrainingData(folder: string): void {
  const rows = Array.from({ length: 300 }, (_, step) => {
    const values = normalValues(4, { seed: 1, step });
    return [...values, values[0] > 0 ? 'up' : 'down'].join();
  });
  writeFileSync(join(folder, 'table.csv'), ['a,b,c,d,<b>side</b>', ...rows].join('\n'));
  writeFileSync(join(folder, 'text.txt'), 'one 🐟, two 🐟.\n'.repeat(100));
}
