import type { Command } from 'commander';
import { exitCodes } from '../exit-codes.ts';
import { addModelOptions, type ModelOptions, withModel } from '../model-options.ts';
import { numberIn, wholeNumber } from '../options.ts';

interface Options extends ModelOptions {
  prompt: string;
  method: string;
  raw?: boolean;
  tokens?: number;
  temperature?: number;
  topK?: number;
  topP?: number;
}

async function run(source: string, options: Options): Promise<void> {
  const [{ generate }, fqt, nn, { note, printJson }] = await Promise.all([
    import('@lowbit/tasks/generate/generate'),
    import('@lowbit/fqt'),
    import('@lowbit/nn'),
    import('../terminal.ts'),
  ]);
  const { prompt, raw, tokens, temperature, topK, topP, seed, method, weights, json } = options;
  const recipe = fqt.inferenceRecipeNamed(method);
  const stopper = new AbortController();
  const result = await withModel(source, options, async (model, tokenizer) => {
    // A second signal ends the process at once.
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stopper.abort());
    const generation = await generate(nn.quantizeLayers(model, recipe), tokenizer, prompt, {
      ...{ raw, tokens, temperature, topK, topP, seed },
      signal: stopper.signal,
      onText: json ? undefined : (piece) => process.stdout.write(piece),
    });
    return {
      model: source,
      backend: model.device.info.backend,
      method,
      weights,
      seed,
      ...generation,
    };
  });
  const { ids, tokensPerSecond, promptTokens, endedBy } = result;
  if (endedBy === 'signal') process.exitCode = exitCodes.interrupted;
  if (json) return printJson(result);
  process.stdout.write('\n');
  const why = {
    stop: '',
    signal: '',
    tokens: '; --tokens allows more',
    context: "; the model's context is full",
  };
  note(
    `${ids.length} tokens at ${tokensPerSecond.toFixed(1)} tokens/s, after a prompt of ${promptTokens}${why[endedBy]}`,
  );
}

export function addGenerateCommand(program: Command): void {
  const count = wholeNumber(1, 2 ** 30);
  const command = program
    .command('generate')
    .description('answer a prompt, or continue a text, with a pretrained model')
    .requiredOption(
      '--prompt <text>',
      "the user's turn if the model has a chat template, or else the start of the text",
    )
    .option('--method <name>', 'how the layers multiply, such as block-int8', 'f32')
    .option('--raw', 'apply no chat template and add no special tokens')
    .option('--tokens <n>', 'the most new tokens (default: 128)', count)
    .option(
      '--temperature <t>',
      '0 always takes the likeliest token (default: 0.7)',
      numberIn(0, 1000),
    )
    .option('--top-k <n>', 'draw among this many of the likeliest tokens (default: all)', count)
    .option(
      '--top-p <share>',
      'draw among the likeliest tokens that make up this share (default: 1)',
      numberIn(0, 1),
    );
  addModelOptions(command, 'the sampling').action(run);
}
