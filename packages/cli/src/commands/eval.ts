import type { Evaluation } from '@lowbit/tasks/eval/evaluate';
import type { Command } from 'commander';
import { addModelOptions, type ModelOptions, withModel } from '../model-options.ts';
import { keyValue, wholeNumber } from '../options.ts';

interface Options extends ModelOptions {
  data: string;
  method: string;
  attention: string;
  set?: Record<string, string>;
  calibration?: string;
  context?: number;
  limit?: number;
}

function summaryOf(result: Evaluation): string {
  if ('perplexity' in result) {
    const { perplexity, tokens, context } = result;
    return `perplexity ${perplexity.toFixed(3)} over ${tokens} tokens, with a context of ${context}`;
  }
  const { accuracy, matthews, examples } = result;
  return `accuracy ${(100 * accuracy).toFixed(2)}% and Matthews' correlation ${matthews.toFixed(4)} over ${examples} examples`;
}

async function run(source: string, options: Options): Promise<void> {
  const [{ prepareEvaluation }, { note, printJson }] = await Promise.all([
    import('@lowbit/tasks/eval/evaluate-file'),
    import('../terminal.ts'),
  ]);
  const evaluate = await prepareEvaluation({ ...options, model: source });
  const result = await withModel(source, options, async (model, tokenizer, progress) => ({
    model: source,
    backend: model.device.info.backend,
    weights: options.weights,
    ...(await evaluate(model, tokenizer, (done, total) => {
      if (process.stderr.isTTY) progress.update(done, total, 'evaluating');
    })),
  }));
  for (const text of result.notes) note(`${text}.`);
  if (options.json) printJson(result);
  else console.log(summaryOf(result));
}

export function addEvalCommand(program: Command): void {
  const count = wholeNumber(2, 2 ** 30);
  const command = program
    .command('eval')
    .description("measure a pretrained model's perplexity, or a classifier's accuracy")
    .requiredOption(
      '--data <file>',
      'text or JSON Lines; for a classifier, a table of texts and labels',
    )
    .option('--method <name>', 'how the layers multiply, such as int8 or stamp', 'f32')
    .option('--attention <name>', 'such as sage-b, or sage-auto to choose for each layer', 'f32')
    .option('--set <key=value>', 'a setting of the method', keyValue)
    .option('--calibration <file>', 'for a method that calibrates (default: the start of the data)')
    .option('--context <n>', "tokens in a window (default: the model's, up to 1024)", count)
    .option('--limit <tokens>', 'use only the first so many tokens', count);
  addModelOptions(command, 'any stochastic rounding').action(run);
}
