// The candidates that have won on a GPU, in a file of lowbit's cache with a line for each.
import { appendFileSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { GpuFacts } from './addon.ts';
import { cacheFolder, hashOf } from './files.ts';
import { readModules } from './sources.ts';

/** Without the file, or with a damaged one, choices are only timed again. */
export class Choices {
  readonly #path: string;
  readonly #winners = new Map<string, string>();

  constructor({ name, arch, multiprocessors, driverVersion }: GpuFacts) {
    const kernels = readModules().map(({ hash }) => hash);
    const key = hashOf(name, multiprocessors, driverVersion, kernels);
    this.#path = join(cacheFolder(), `sm_${arch}`, `choices-${key}.txt`);
    try {
      const lines = readFileSync(this.#path, 'utf8').matchAll(/^(\w+) (.+)$/gm);
      for (const [, choice, winner] of lines) this.#winners.set(choice, winner);
    } catch {
      // Nothing is remembered yet.
    }
  }

  winnerOf(choice: string): string | undefined {
    return this.#winners.get(choice);
  }

  /** Processes may append side by side. A line starts afresh, whatever the last one ended in. */
  remember(choice: string, winner: string): void {
    this.#winners.set(choice, winner);
    try {
      mkdirSync(dirname(this.#path), { recursive: true });
      appendFileSync(this.#path, `\n${choice} ${winner}`);
    } catch {
      // The choice then lasts as long as the device.
    }
  }
}
