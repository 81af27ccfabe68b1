// A folder of finished runs: a JSON Lines file for each experiment, which several processes may extend.
import { appendFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import type { Values } from './claim.ts';
import { type Arm, idOf, type Settings } from './experiment.ts';

export const recordedFolder = fileURLToPath(
  new URL('../../../reports/recorded/claims', import.meta.url),
);

export interface RunRecord {
  arm: string;
  seed: number;
  metrics: Record<string, number | null>;
  settings: Settings;
  commit?: string;
  cpu?: string;
  backend: string;
  cpuSeconds: number;
}

/** A line that a killed process left unfinished is no record, so its run is made again. */
function parseLine(line: string): RunRecord[] {
  try {
    return [JSON.parse(line) as RunRecord];
  } catch {
    return [];
  }
}

export class Records {
  constructor(private readonly folder: string) {}

  /** The latest record of the arm with its present settings. */
  find(arm: Arm, seed: number): RunRecord | undefined {
    const settings: unknown = JSON.parse(JSON.stringify(arm.settings));
    return this.textOf(arm)
      .split('\n')
      .flatMap(parseLine)
      .findLast(
        (record) =>
          record.arm === arm.name &&
          record.seed === seed &&
          isDeepStrictEqual(record.settings, settings),
      );
  }

  /** Those of its seeds that are finished. */
  of(arm: Arm): RunRecord[] {
    return arm.seeds.flatMap((seed) => this.find(arm, seed) ?? []);
  }

  isComplete(arm: Arm): boolean {
    return this.of(arm).length === arm.seeds.length;
  }

  readonly values: Values = (arm, metric) =>
    this.of(arm).map(({ metrics }) => {
      if (!(metric in metrics)) throw new Error(`${idOf(arm)} has no metric called ${metric}`);
      return metrics[metric] ?? NaN;
    });

  add(arm: Arm, record: RunRecord): void {
    mkdirSync(this.folder, { recursive: true });
    const lineBreak = /[^\n]$/.test(this.textOf(arm)) ? '\n' : '';
    appendFileSync(this.pathOf(arm), `${lineBreak}${JSON.stringify(record)}\n`);
  }

  private pathOf({ experiment }: Arm): string {
    return join(this.folder, `${experiment.name}.jsonl`);
  }

  private textOf(arm: Arm): string {
    const path = this.pathOf(arm);
    return existsSync(path) ? readFileSync(path, 'utf8') : '';
  }
}
