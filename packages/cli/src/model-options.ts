// What the commands on a pretrained model share.
import type { LoadProgress, Model, Tokenizer } from '@lowbit/models';
import { type Command, Option } from 'commander';
import { threadCount, wholeNumber } from './options.ts';
import type { Progress } from './terminal.ts';

export interface ModelOptions {
  weights: 'f32' | 'bf16' | 'int8' | 'int4';
  backend: string;
  threads?: number;
  seed: number;
  json?: boolean;
}

export function addModelOptions(command: Command, seeded: string): Command {
  const weights = new Option('--weights <type>', 'how the weights are stored');
  command
    .argument('<model>', "a folder in Hugging Face's layout, or a name on its hub")
    .addOption(weights.choices(['f32', 'bf16', 'int8', 'int4']).default('f32'));
  return addRunOptions(command, seeded);
}

export function addRunOptions(command: Command, seeded: string): Command {
  return command
    .option('--backend <name>', 'the backend to run on', 'auto')
    .option('--threads <n>', 'CPU threads (default: all cores)', threadCount)
    .option('--seed <n>', `seeds ${seeded}`, wholeNumber(0, Number.MAX_SAFE_INTEGER), 0)
    .option('--json', 'print the result as JSON');
}

/** Of a LoRA. */
export const rank = wholeNumber(1, 4096);

export const batchOption = () =>
  new Option('--batch <n>', 'sequences in a batch (default: 4, or 32 for a classifier)').argParser(
    wholeNumber(1, 2 ** 16),
  );

export const contextOption = () =>
  new Option(
    '--context <n>',
    'the most tokens in a sequence (default: 256, or 128 for a classifier)',
  ).argParser(wholeNumber(2, 2 ** 24));

/** A bar on a terminal. A log gets no lines, so that a failure there is the only one. */
export function loadingBar(progress: Progress): (step: LoadProgress) => void {
  return ({ phase, file, done, total }) => {
    if (!process.stderr.isTTY || (phase === 'download' && total < 2 ** 20)) return;
    const size = `${Math.round(total / 2 ** 20)} MiB`;
    progress.update(done, total, phase === 'download' ? `downloading ${file}, ${size}` : 'loading');
    if (done === total) progress.stop();
  };
}

/** Runs `work` on the model that a command names, and its tokenizer. */
export async function withModel<T>(
  source: string,
  options: ModelOptions,
  work: (model: Model, tokenizer: Tokenizer, progress: Progress) => Promise<T>,
): Promise<T> {
  const [{ loadModel, loadTokenizer }, { openDevice }, { loadConfig }, terminal] =
    await Promise.all([
      import('@lowbit/models'),
      import('@lowbit/select'),
      import('@lowbit/benchmarks/config'),
      import('./terminal.ts'),
    ]);
  const { weights, seed, backend, threads } = options;
  const progress = new terminal.Progress();
  const onProgress = loadingBar(progress);
  const device = await openDevice((await loadConfig()).backends[backend] ?? backend, { threads });
  try {
    const model = await loadModel(device, source, { weights, seed, onProgress });
    return await work(model, await loadTokenizer(source, { onProgress }), progress);
  } finally {
    progress.stop();
    await device.close();
  }
}
