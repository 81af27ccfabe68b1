// Compares the figures of `lowbit advise` with real runs of `lowbit finetune`, and records both for the docs.
// After a build, on an idle machine, for each model:
//   npx tsx benchmarks/scripts/advice-accuracy.ts advise MODEL DATA [SECONDS]
//   npx tsx benchmarks/scripts/advice-accuracy.ts finetune MODEL DATA [STEPS]
//   npx tsx benchmarks/scripts/advice-accuracy.ts predict MODEL DATA
import { writeFileAtomic } from '@lowbit/io/files';
import type { Advice } from '@lowbit/tasks/advise/advise';
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { describeBuild, describeMachine } from '../src/machine.ts';

interface Run {
  args: string[];
  steps: number;
  tokensPerSecond: number;
  peakRssBytes: number;
}

interface Comparison {
  dataFile: string;
  advice: Advice;
  runs: Run[];
  /** From one block alone. */
  prediction?: Advice;
}

const path = 'reports/recorded/advice.json';
const [phase, model, data, limit] = process.argv.slice(2);
const { models = {} } = (existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : {}) as {
  models?: Record<string, Comparison>;
};

function lowbit<Result>(command: string, ...words: string[]): Result {
  const line = ['dist/lib/cli.js', command, model, '--data', data, '--json', ...words];
  return JSON.parse(
    execFileSync(process.execPath, line, {
      encoding: 'utf8',
      stdio: ['ignore', 'pipe', 'inherit'],
    }),
  ) as Result;
}

/** Without the command, which names a file of this machine. */
const advise = (...words: string[]) => ({
  ...lowbit<Advice>('advise', ...words),
  command: undefined,
});

function finetune(args: string[]): Run {
  const out = mkdtempSync(join(tmpdir(), 'lowbit-advice-'));
  // A short run validates on little, but on whole batches.
  const length = limit ? ['--steps', limit, '--set', 'valTokens=1024'] : [];
  try {
    const run = lowbit<Run>('finetune', '--out', out, ...length, ...args);
    const { tokensPerSecond, peakRssBytes } = run;
    return { args, steps: run.steps, tokensPerSecond, peakRssBytes };
  } finally {
    rmSync(out, { recursive: true });
  }
}

if (phase === 'advise' && data) {
  const advice = advise(...(limit ? ['--budget', limit] : []));
  models[model] = { dataFile: basename(data), advice, runs: [] };
} else if (phase === 'finetune' && model in models) {
  const { best, bestLora } = models[model].advice;
  models[model].runs = [best, bestLora].flatMap((each) => (each ? [finetune(each.args)] : []));
} else if (phase === 'predict' && model in models) {
  const backend = models[model].advice.best?.backend ?? 'auto';
  models[model].prediction = advise('--budget', '0', '--backend', backend);
} else {
  throw new Error('give advise MODEL DATA [SECONDS], and after that finetune or predict');
}
const record = { machine: describeMachine(), ...describeBuild(), models };
await writeFileAtomic(path, `${JSON.stringify(record, null, 2)}\n`);
