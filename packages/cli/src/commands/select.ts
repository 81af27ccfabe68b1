import { families } from '@lowbit/select/record';
import type { SelectOptions } from '@lowbit/select/selector';
import { type Command, Option } from 'commander';

export function addSelectCommand(program: Command): void {
  program
    .command('select')
    .description('find the fastest backend that is correct on this machine, and remember it')
    .addOption(new Option('--family <family>', 'rank by one kind of work').choices(families))
    .option('--force', 'probe again, whatever is remembered')
    .option('--json', 'print JSON')
    .action(async ({ json, ...options }: SelectOptions & { json?: boolean }) => {
      const { selectBackend } = await import('@lowbit/select');
      const selection = await selectBackend(options);
      console.log(json ? JSON.stringify(selection, null, 2) : selection.explanation.join('\n'));
    });
}
