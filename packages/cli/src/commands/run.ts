import type { RunOptions } from '@lowbit/benchmarks/run-workload';
import type { Command } from 'commander';
import { keyValue, threadCount, wholeNumber } from '../options.ts';

type Options = Omit<RunOptions, 'workload' | 'set'> & Partial<Pick<RunOptions, 'set'>>;

async function run(workload: string, options: Options): Promise<void> {
  const [{ runWorkload }, { loadConfig }, { note }] = await Promise.all([
    import('@lowbit/benchmarks/run-workload'),
    import('@lowbit/benchmarks/config'),
    import('../terminal.ts'),
  ]);
  const { info, shapes, unusedMetadata } = await runWorkload(await loadConfig(), {
    set: {},
    ...options,
    workload,
  });
  for (const [key, value] of Object.entries(unusedMetadata)) {
    note(`The file's metadata says ${key}=${value}, which has no effect unless given with --set.`);
  }
  const tensors = Object.entries(shapes).map(([name, shape]) => `${name} [${shape.join(', ')}]`);
  const kind = info.kind === 'hardware' ? '' : `, ${info.kind}`;
  console.log(
    `Ran ${workload} on ${info.backend} (${info.variant}${kind}) and wrote ${tensors.join(', ')} to ${options.output}`,
  );
}

export function addRunCommand(program: Command): void {
  program
    .command('run')
    .description('run one workload on the tensors of a safetensors file')
    .argument('<workload>', 'a name from lowbit list')
    .requiredOption('--input <file>', 'the safetensors file to read')
    .requiredOption('--output <file>', 'the safetensors file to write')
    .option('--backend <name>', 'the backend to run on', 'auto')
    .option('--set <key=value>', 'set a parameter', keyValue)
    .option('--seed <n>', 'seeds stochastic rounding', wholeNumber(0, Number.MAX_SAFE_INTEGER), 0)
    .option('--threads <n>', 'CPU threads (default: all cores)', threadCount)
    .action(run);
}
