// Chooses the backends for `lowbit advise`, runs it, and ends with its command or with why there is none.
import { loadConfig } from '@lowbit/benchmarks/config';
import { gpuBackends } from '@lowbit/benchmarks/machine';
import { checkChoice, LowbitError } from '@lowbit/core';
import { defaultBudgetOf, errorFloor } from '@lowbit/reports/error-budget';
import { formatBytes, formatCommand } from '@lowbit/reports/wording';
import { selectBackend } from '@lowbit/select';
import { type Advice, advise } from '@lowbit/tasks/advise/advise';
import { isConfigFile } from '@lowbit/tasks/advise/subject';
import { dirname } from 'node:path';
import { exitCodes } from '../exit-codes.ts';
import { loadingBar, type ModelOptions } from '../model-options.ts';
import { printJson, Progress } from '../terminal.ts';
import { inChild } from './in-child.ts';
import { type Answer, labelOf, notesOf, printAdvice } from './print.ts';

export interface Options extends Omit<ModelOptions, 'weights'> {
  data?: string;
  batch?: number;
  context?: number;
  lora?: number;
  memory?: number;
  maxError?: number;
  budget: number;
}

const leastLimitSeconds = 900;

/** `auto` gives every backend that is correct here, its own choice first. */
async function backendsOf(name: string): Promise<string[]> {
  checkChoice('the backend', name, [...Object.keys((await loadConfig()).backends), 'auto']);
  if (name !== 'auto') return [name];
  const { backend, verdicts } = await selectBackend();
  const usable = verdicts.filter(({ status }) => status === 'ok').map((each) => each.backend);
  return [...new Set([backend, ...usable])];
}

function commandOf(model: string, data = 'FILE', args: readonly string[]): string {
  const folder = isConfigFile(model) ? dirname(model) : model;
  const named = folder.startsWith('-') ? `./${folder}` : folder;
  return formatCommand(['lowbit', 'finetune', named, '--data', data, '--out', 'tuned', ...args]);
}

function whyNone({ candidates }: Advice): LowbitError {
  const accurate = candidates.filter(({ pastBudget, pastMemory }) => pastMemory && !pastBudget);
  if (accurate.length === 0)
    return new LowbitError('device-failure', 'every candidate within the error budget failed');
  const least = Math.min(
    ...accurate.map(({ estimatedBytes, peakRssBytes }) =>
      Math.max(estimatedBytes, peakRssBytes ?? 0),
    ),
  );
  const need = least < Infinity ? `the smallest needs about ${formatBytes(least)}` : 'none can run';
  return new LowbitError(
    'out-of-memory',
    `no candidate within the error budget fits the memory: ${need}; try a smaller --batch or --context, or a larger --max-error`,
  );
}

export async function runAdvise(model: string, options: Options): Promise<void> {
  const { data, batch, context, lora, seed, threads, memory, budget: budgetSeconds } = options;
  // Exiting ends the job in progress too.
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => process.exit(exitCodes.interrupted));
  const maxError = options.maxError ?? defaultBudgetOf('finetune').limit;
  const names = await backendsOf(options.backend);
  const [progress, started] = [new Progress(), performance.now()];
  const seconds = () => (performance.now() - started) / 1e3;
  const download = loadingBar(new Progress());
  const advice = await advise({
    request: { model, data, batch, context, lora, seed },
    backends: names.map((name) => ({ name, isGpu: gpuBackends.includes(name) })),
    ...{ threads, memory, budgetSeconds },
    maxError: Math.max(maxError, errorFloor),
    run: inChild({
      threads,
      limitSeconds: Math.max(leastLimitSeconds, 2 * budgetSeconds),
      onProgress: (step) => (progress.stop(), download(step)),
    }),
    onTrial: (candidate, part) =>
      progress.update(
        Math.min(seconds(), budgetSeconds),
        budgetSeconds,
        `${labelOf(candidate)}: ${part}`,
      ),
  }).finally(() => progress.stop());
  const command = advice.best && commandOf(model, data, advice.best.args);
  const answer: Answer = {
    model,
    ...advice,
    maxError,
    memoryBytes: memory,
    budgetSeconds,
    command,
  };
  if (options.json) printJson({ ...answer, notes: notesOf(answer), seconds: seconds() });
  else printAdvice(answer);
  if (!advice.best) throw whyNone(advice);
}
