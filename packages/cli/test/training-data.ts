import { normalValues } from '@lowbit/core';
import { mkdirSync, writeFileSync } from 'node:fs';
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

/** Writes the folder `graph`: two rings of 30 nodes, each a class, with noisy features. */
export function writeGraphData(folder: string): void {
  const nodes = Array.from({ length: 60 }, (_, node) => node);
  const features = normalValues(4 * nodes.length, { seed: 2 }).map(
    (noise, index) => noise / 2 + Number(Math.floor(index / nodes.length) === index % 2),
  );
  const files = {
    'edges.csv': nodes.map((node) => `${node},${(node + 2) % nodes.length}`),
    'labels.csv': nodes.map((node) => `${node},${node % 2},${['train', 'val', 'test'][node % 3]}`),
    'features.mtx': ['%%MatrixMarket matrix array real general', `${nodes.length} 4`, ...features],
  };
  mkdirSync(join(folder, 'graph'));
  for (const [name, lines] of Object.entries(files))
    writeFileSync(join(folder, 'graph', name), `${lines.join('\n')}\n`);
}
