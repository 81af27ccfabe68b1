import type { FinetuneProgress, FinetuneResult } from '@lowbit/tasks/finetune/run';
import type { Validation } from '@lowbit/tasks/task';
import type { Command } from 'commander';
import { join } from 'node:path';
import { exitCodes } from '../exit-codes.ts';
import {
  addModelOptions,
  batchOption,
  contextOption,
  loadingBar,
  type ModelOptions,
  rank,
} from '../model-options.ts';
import { byteSize, keyValue, numberIn, wholeNumber } from '../options.ts';

interface Options extends ModelOptions {
  data: string;
  out: string;
}

/** A log gets a line for the first step, for each tenth of the run, and after so long without one. */
const maxMsBetweenLines = 30_000;

function timeLeft(seconds: number): string {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function labelOf({ loss, tokensPerSecond, secondsLeft }: FinetuneProgress): string {
  return [
    ...(loss === undefined ? [] : [`loss ${loss.toFixed(3)}`]),
    `${Math.round(tokensPerSecond)} tokens/s`,
    `${Math.round(process.memoryUsage.rss() / 2 ** 20)} MiB`,
    `${timeLeft(secondsLeft)} left`,
  ].join(', ');
}

function scoresOf({ valLoss, valAccuracy, valMatthews }: Validation): string {
  return [
    `validation loss ${valLoss.toFixed(3)}`,
    ...(valAccuracy === undefined ? [] : [`accuracy ${(100 * valAccuracy).toFixed(2)}%`]),
    ...(valMatthews === undefined ? [] : [`Matthews' correlation ${valMatthews.toFixed(4)}`]),
  ].join(', ');
}

/** So few tokens validate a run that a small rise means nothing. */
const isWorse = ({ valLoss, valLossBefore }: FinetuneResult) => valLoss > 1.02 * valLossBefore;

async function finetune(model: string, options: Options): Promise<void> {
  const [
    { runFinetuning },
    { openDevice },
    { loadConfig },
    outputs,
    { printRun, writeRunPage },
    terminal,
  ] = await Promise.all([
    import('@lowbit/tasks/finetune/run'),
    import('@lowbit/select'),
    import('@lowbit/benchmarks/config'),
    import('../train-outputs.ts'),
    import('../train-results.ts'),
    import('../terminal.ts'),
  ]);
  const { backend, threads, out } = options;
  const pagePath = join(out, 'training.html');
  // In a folder of its own, as some tools load every safetensors file beside a config.
  const checkpoint = join(out, 'checkpoint', 'run.safetensors');
  const [stopper, progress] = [new AbortController(), new terminal.Progress()];
  let [hasStarted, shownAt] = [false, -Infinity];
  // Before the first step there is nothing to keep. A second signal ends the process at once.
  const stop = () => (hasStarted ? stopper.abort() : process.exit(exitCodes.interrupted));
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, stop);
  await outputs.claimModelFolder({ ...options, checkpoint }, pagePath);
  const device = await openDevice((await loadConfig()).backends[backend] ?? backend, { threads });
  const result = await runFinetuning(device, {
    ...options,
    model,
    checkpoint,
    signal: stopper.signal,
    onLoad: loadingBar(progress),
    onNote(text) {
      progress.stop();
      terminal.note(text);
    },
    onStart: () => (hasStarted = true),
    onStep(state) {
      const { step, steps } = state;
      const endsTenth = (10 * step) % steps < 10;
      if (!process.stderr.isTTY && !endsTenth && performance.now() - shownAt < maxMsBetweenLines)
        return;
      shownAt = performance.now();
      progress.update(step, steps, labelOf(state));
    },
  }).finally(() => {
    progress.stop();
    return device.close();
  });
  if ('interruptedAt' in result) {
    terminal.note(`Stopped at step ${result.interruptedAt}; add --resume to go on.`);
    process.exitCode = exitCodes.interrupted;
    return;
  }
  printRun(result, options.json);
  await writeRunPage(pagePath, result);
  if (result.valMatthews !== undefined) terminal.note(`In f32: ${scoresOf(result)}.`);
  if (result.quantized) terminal.note(`Under ${result.method}: ${scoresOf(result.quantized)}.`);
  if (isWorse(result))
    terminal.note(
      'Warning: the validation loss rose. Try a lower --lr, fewer --steps or more data.',
    );
  terminal.note(
    `Wrote the ${result.settings.lora ? 'adapter' : 'model'} to ${out}, and its curves to ${pagePath}`,
  );
}

export function addFinetuneCommand(program: Command): void {
  const count = wholeNumber(1, 2 ** 31);
  const command = program
    .command('finetune')
    .description('fine-tune a pretrained model: all its weights, or a LoRA')
    .requiredOption(
      '--data <file>',
      'text or JSON Lines; for a classifier, a table of texts and labels',
    )
    .requiredOption(
      '--out <dir>',
      'the folder for the model or the adapter, its curves and its checkpoint',
    )
    .option('--val-data <file>', 'the data to validate on (default: a part of --data)')
    .option('--method <name>', 'how the layers multiply, such as f32 (default: int8)')
    .option('--optimizer <name>', 'such as adamw-f32 (default: flash-adamw)')
    .option('--lora <rank>', 'learn adapters of this rank, and freeze the weights', rank)
    .option(
      '--steps <n>',
      'the length of the run (default: one pass, from 30 to 1000 steps)',
      count,
    )
    .addOption(batchOption())
    .addOption(contextOption())
    .option(
      '--lr <rate>',
      'the peak learning rate (default: 1e-4, 3e-5 for a classifier, 5e-4 with --lora)',
      numberIn(0, 1000),
    )
    .option('--recompute', 'save memory by running each block again in the backward pass')
    .option('--resume', 'go on from the checkpoint in --out, if there is one')
    .option(
      '--checkpoint-every <n>',
      'steps between checkpoints (default: by time and size)',
      count,
    )
    .option('--memory <size>', 'refuse a job that needs more, such as 2GiB', byteSize)
    .option('--set <key=value>', 'a setting, such as microbatches or clipNorm', keyValue);
  addModelOptions(command, 'new weights, the order of the data and all rounding').action(finetune);
}
