import type { Command } from 'commander';
import type { Options } from '../advise/run.ts';
import { addRunOptions, batchOption, contextOption, rank } from '../model-options.ts';
import { byteSize, maxErrorOption, wholeNumber } from '../options.ts';

export function addAdviseCommand(program: Command): void {
  const command = program
    .command('advise')
    .description('try the ways to fine-tune a model here, and print the command for the best')
    .argument('<model>', "a folder in Hugging Face's layout, a name on its hub, or a config.json")
    .option(
      '--data <file>',
      'the data of the fine-tune (default: full sequences of a built-in text)',
    )
    .addOption(batchOption())
    .addOption(contextOption())
    .option('--lora <rank>', 'try only LoRAs, of this rank', rank)
    .option(
      '--memory <size>',
      "the most that the job may need, such as 2GiB (default: the device's)",
      byteSize,
    )
    .addOption(
      maxErrorOption("the most error in the gradient (default: 25, which keeps f32's quality)"),
    )
    .option(
      '--budget <seconds>',
      'measure the whole model until then, and predict the rest',
      wholeNumber(0, 86_400),
      150,
    );
  addRunOptions(command, 'the trials, as in finetune').action(
    async (model: string, options: Options) =>
      (await import('../advise/run.ts')).runAdvise(model, options),
  );
}
