import { badInput, checkChoice } from '@lowbit/core';
import type { Evaluation } from '@lowbit/tasks/eval/evaluate';
import type { Command } from 'commander';
import { addModelOptions, type ModelOptions, withModel } from '../model-options.ts';
import { wholeNumber } from '../options.ts';

interface Options extends ModelOptions {
  data: string;
  method: string;
  attention: string;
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
  const [{ evaluatorOn }, { attentionMethods }, fqt, nn, { note, printJson }] = await Promise.all([
    import('@lowbit/tasks/eval/evaluate-file'),
    import('@lowbit/attention'),
    import('@lowbit/fqt'),
    import('@lowbit/nn'),
    import('../terminal.ts'),
  ]);
  const { method, attention, weights, context, limit } = options;
  // All that can be checked is, before a model is downloaded.
  const recipe = fqt.inferenceRecipeNamed(method);
  checkChoice('--attention', attention, attentionMethods);
  const evaluate = await evaluatorOn(options.data);
  const result = await withModel(source, options, async (model, tokenizer, progress) => {
    if (model.untrained.length > 0)
      throw badInput(`${source} has no trained classifier; lowbit finetune trains one`);
    nn.setAttentionMethod(
      nn.quantizeLayers(model, recipe),
      attention as (typeof attentionMethods)[number],
    );
    const scores = await evaluate(model, tokenizer, {
      context,
      limit,
      onProgress(done, total) {
        if (process.stderr.isTTY) progress.update(done, total, 'evaluating');
      },
    });
    return {
      model: source,
      backend: model.device.info.backend,
      method,
      attention,
      weights,
      ...scores,
    };
  });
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
    .option('--method <name>', 'how the layers multiply, such as int8', 'f32')
    .option('--attention <name>', 'such as sage-b', 'f32')
    .option('--context <n>', "tokens in a window (default: the model's, up to 1024)", count)
    .option('--limit <tokens>', 'use only the first so many tokens', count);
  addModelOptions(command, 'any stochastic rounding').action(run);
}
