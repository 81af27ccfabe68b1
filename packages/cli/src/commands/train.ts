import { badInput } from '@lowbit/core';
import type { Point } from '@lowbit/tasks/train/resume';
import type { RunResult } from '@lowbit/tasks/train/run';
import type { Command } from 'commander';
import { join } from 'node:path';
import { exitCodes } from '../exit-codes.ts';
import { keyValue, threadCount, wholeNumber } from '../options.ts';

interface Options {
  data: string;
  method: string;
  optimizer: string;
  backend: string;
  steps?: number;
  seed: number;
  threads?: number;
  set?: Record<string, string>;
  checkpoint?: string;
  checkpointEvery?: number;
  resume?: boolean;
  out: string;
  json?: boolean;
  skipNonFinite: boolean;
}

/** A log gets a line for each change of this, so there it changes only with each validation. */
function labelOf(history: readonly Point[]): string {
  const validated = history.findLast(({ valLoss }) => valLoss !== undefined);
  const latest = process.stderr.isTTY ? history.at(-1) : validated;
  if (!latest) return 'training';
  const { valLoss, valAccuracy } = validated ?? {};
  return [
    `loss ${latest.loss.toFixed(3)}`,
    valLoss !== undefined && `validation ${valLoss.toFixed(3)}`,
    valAccuracy !== undefined && `accuracy ${(100 * valAccuracy).toFixed(1)}%`,
  ]
    .filter(Boolean)
    .join(', ');
}

/** A run may end well and have learned nothing, such as when every weight has decayed to zero. */
function isStuck({ history, steps, resumedAt }: RunResult): boolean {
  const losses = history.map(({ loss }) => loss);
  return (
    steps - resumedAt >= 20 && losses.length > 1 && losses[losses.length - 1] > 0.95 * losses[0]
  );
}

async function train(task: string, options: Options): Promise<void> {
  const [
    { runTraining },
    { planOf },
    { openDevice },
    { loadConfig },
    { printRun, writeRunPage },
    terminal,
  ] = await Promise.all([
    import('@lowbit/tasks/train/run'),
    import('@lowbit/tasks/train/plan'),
    import('@lowbit/select'),
    import('@lowbit/benchmarks/config'),
    import('../train-results.ts'),
    import('../terminal.ts'),
  ]);
  const { backend, threads, checkpoint } = options;
  if (!options.skipNonFinite && options.set?.skipNonFinite !== undefined)
    throw badInput('give --no-skip-non-finite or --set skipNonFinite, not both');
  const set = options.skipNonFinite ? options.set : { ...options.set, skipNonFinite: 'false' };
  const request = { ...options, set, task };
  planOf(request);
  if (checkpoint === undefined && (options.resume || options.checkpointEvery)) {
    throw badInput(`${options.resume ? '--resume' : '--checkpoint-every'} needs --checkpoint`);
  }
  const pagePath = join(options.out, 'training.html');
  await (await import('../train-outputs.ts')).claimOutputs(options, pagePath);
  const device = await openDevice((await loadConfig()).backends[backend] ?? backend, { threads });
  const [stopper, progress] = [new AbortController(), new terminal.Progress()];
  // A second signal ends the process at once.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stopper.abort());
  const result = await runTraining(device, {
    ...request,
    signal: stopper.signal,
    onNote(text) {
      progress.stop();
      terminal.note(text);
    },
    onStep: (step, steps, history) => progress.update(step, steps, labelOf(history)),
  }).finally(() => {
    progress.stop();
    return device.close();
  });
  if ('interruptedAt' in result) {
    const kept = checkpoint
      ? `; add --resume to go on from ${checkpoint}`
      : '; --checkpoint would have kept the run';
    terminal.note(`Stopped at step ${result.interruptedAt}${kept}.`);
    process.exitCode = exitCodes.interrupted;
    return;
  }
  printRun(result, options.json);
  await writeRunPage(pagePath, result);
  if (isStuck(result))
    terminal.note(
      'The training loss hardly fell. Check the labels, or try another lr or less decay.',
    );
  terminal.note(`Wrote ${pagePath}`);
}

export function addTrainCommand(program: Command): void {
  const count = wholeNumber(1, 2 ** 31);
  program
    .command('train')
    .description('train a small model, with any method and optimizer')
    .argument(
      '<task>',
      'mlp or cnn for images or a CSV table, resnet for images, gpt for text; gcn, gat, sage or gin for a graph',
    )
    .requiredOption('--data <path>', 'the file or folder to learn from')
    .option('--method <name>', 'how the layers multiply, such as psq', 'f32')
    .option('--optimizer <name>', 'such as adamw-4bit', 'adamw-f32')
    .option('--backend <name>', 'the backend to run on', 'auto')
    .option('--steps <n>', "the length of the run (default: the task's own)", count)
    .option(
      '--seed <n>',
      'seeds the weights, the order of the data and all rounding',
      wholeNumber(0, Number.MAX_SAFE_INTEGER),
      0,
    )
    .option('--set <key=value>', 'a setting, such as width, batch or lr', keyValue)
    .option('--no-skip-non-finite', 'take a step even if its gradient is NaN or infinite')
    .option('--threads <n>', 'CPU threads (default: all cores)', threadCount)
    .option('--checkpoint <file>', 'save the run here as it goes, on Ctrl-C and at the end')
    .option(
      '--checkpoint-every <n>',
      'steps between checkpoints (default: a tenth of the run, or a minute)',
      count,
    )
    .option('--resume', 'go on from the checkpoint, if it exists')
    .option('--out <dir>', 'the folder for training.html', 'lowbit-results')
    .option('--json', 'print the result as JSON')
    .action(train);
}
