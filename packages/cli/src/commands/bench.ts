import type { BenchOptions } from '@lowbit/benchmarks/bench';
import type { ModelRequest } from '@lowbit/benchmarks/user/model-inputs';
import { suiteNames } from '@lowbit/benchmarks/workload';
import { badInput } from '@lowbit/core';
import type { Row } from '@lowbit/reports';
import { type Command, Option } from 'commander';
import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { exitCodes } from '../exit-codes.ts';
import { loadingBar } from '../model-options.ts';
import {
  byteSize,
  keyValues,
  maxErrorOption,
  nameList,
  shard,
  threadList,
  wholeNumber,
} from '../options.ts';

type Options = Pick<
  BenchOptions,
  'set' | 'threads' | 'suite' | 'input' | 'peers' | 'shard' | 'out' | 'maxError'
> &
  Partial<Pick<ModelRequest, 'model' | 'data' | 'context' | 'batch'>> & {
    backend?: string[];
    peer?: string[];
    browser?: boolean;
    budget?: number;
    memory?: number;
  };

/** The command without the folders of this machine. */
function repeatCommand(
  patterns: string[],
  {
    backend,
    set = {},
    threads,
    suite,
    input,
    model,
    data,
    context,
    batch,
    peers,
    peer,
    browser,
    shard,
    budget,
    memory,
  }: Options,
): string[] {
  const option = (name: string, value: string | undefined) =>
    value === undefined ? [] : [name, value];
  return [
    ...['lowbit', 'bench', ...patterns],
    ...option('--backend', backend?.join()),
    ...Object.entries(set).flatMap(([key, values]) => ['--set', `${key}=${values.join()}`]),
    ...option('--threads', threads?.join()),
    ...option('--suite', suite === 'quick' ? undefined : suite),
    ...option('--memory', memory?.toString()),
    ...option('--budget', budget?.toString()),
    ...option('--input', input && basename(input)),
    ...option('--model', model && existsSync(model) ? basename(resolve(model)) : model),
    ...option('--data', data && basename(data)),
    ...option('--context', context?.toString()),
    ...option('--batch', batch?.toString()),
    ...(peer ? ['--peer', peer.join()] : peers ? ['--peers'] : []),
    ...(browser ? ['--browser'] : []),
    ...option('--shard', shard && `${shard.index}/${shard.count}`),
  ];
}

function exitCodeOfRows(rows: readonly Row[]): number {
  const failed = rows.some(({ status }) => status === 'wrong' || status === 'error');
  return failed ? exitCodes.failed : exitCodes.ok;
}

async function bench(patterns: string[], options: Options): Promise<void> {
  const { model } = options;
  for (const key of ['data', 'context', 'batch'] as const)
    if (model === undefined && options[key] !== undefined) throw badInput(`--${key} needs --model`);
  const [{ runBench }, { loadConfig }, { resultsTable }, { answerLines }, { note, Progress }] =
    await Promise.all([
      import('@lowbit/benchmarks/bench'),
      import('@lowbit/benchmarks/config'),
      import('../results-table.ts'),
      import('../answer-lines.ts'),
      import('../terminal.ts'),
    ]);
  const run = options.browser
    ? (await import('@lowbit/web/node/bench')).runBenchInBrowser
    : runBench;
  const catalog = await loadConfig();
  const stopper = new AbortController();
  const progress = new Progress();
  let measuring = false;
  // npm passes on a Ctrl-C that the terminal has sent here too, so a second one must not end the saving.
  const stop = (reason?: Error) =>
    measuring ? stopper.abort(reason) : process.exit(exitCodes.interrupted);
  // Ctrl-C is a person's choice. SIGTERM is often a scheduler's, and leaves rows missing.
  process.on('SIGINT', () => stop()).on('SIGTERM', () => stop(new Error('terminated')));
  const layers =
    model === undefined
      ? undefined
      : await (
          await import('@lowbit/benchmarks/user/model-inputs')
        )
          .planForModel(catalog, {
            ...options,
            model,
            patterns,
            backends: options.backend,
            backend: options.browser ? undefined : options.backend?.[0],
            onNote: note,
            onLoad: loadingBar(progress),
          })
          .finally(() => progress.stop());
  const { results, paths } = await run(catalog, {
    ...options,
    layers,
    patterns,
    backends: options.backend,
    budgetSeconds: options.budget,
    memoryBytes: options.memory,
    peers: options.peer ?? options.peers,
    command: repeatCommand(patterns, options),
    signal: stopper.signal,
    onNote: note,
    onProgress({ done, total, label }) {
      measuring = true;
      progress.update(done, total, label);
    },
  }).finally(() => progress.stop());

  if (paths) {
    console.log(`\n${resultsTable(results, catalog.workloads, options.maxError)}\n`);
    const answers = answerLines(results, options.maxError);
    if (answers) console.log(`${answers}\n`);
    console.log(`Results: ${paths.results}\nReport:  ${paths.report}`);
  }
  process.exitCode = exitCodeOfRows(results.results);
  if (results.run?.interrupted) {
    note(
      paths
        ? 'Stopped. The rows so far are saved, and the same command goes on from here.'
        : 'Stopped before any row was finished.',
    );
    process.exitCode = exitCodes.interrupted;
  }
}

export function addBenchCommand(program: Command): void {
  program
    .command('bench')
    .description('check and time workloads, and write results.json and report.html')
    .argument('[patterns...]', 'workloads by name, family or glob (default: all)')
    .option(
      '--backend <a,b>',
      'backends to run (default: all that start on real hardware)',
      nameList,
    )
    .option('--set <key=v,v>', 'set a parameter; several values make a sweep', keyValues)
    .option('--threads <n,n>', 'CPU threads (default: all cores)', threadList)
    .addOption(
      new Option('--suite <name>', 'the shapes to run').choices(suiteNames).default('quick'),
    )
    .option(
      '--memory <size>',
      'scale shapes down to this much device memory, such as 4GiB',
      byteSize,
    )
    .option(
      '--budget <seconds>',
      'end by then: the most important rows first, then narrower intervals',
      wholeNumber(1, 1_000_000),
    )
    .option('--input <file>', 'take the tensors from a safetensors file')
    .addOption(
      new Option(
        '--model <model>',
        "take the shapes and tensors from a model's layers: a folder, or a name on the hub",
      ).conflicts(['input', 'memory', 'suite']),
    )
    .option('--data <file>', 'the text that --model runs on (default: seeded tokens)')
    .option(
      '--context <n>',
      'the tokens in a sequence of --model (default: up to 512)',
      wholeNumber(2, 2 ** 24),
    )
    .option('--batch <n>', 'the sequences of --model (default: 1)', wholeNumber(1, 2 ** 16))
    .option('--peers', 'also run other libraries on the same work')
    .option('--peer <a,b>', 'as --peers, with only these', nameList)
    .option('--browser', 'run wasm and webgpu in a headless Chromium, in place of Node')
    .option('--shard <i/n>', 'run only the i-th of n parts', shard)
    .addOption(maxErrorOption())
    .option('--out <dir>', 'the folder to write to', 'lowbit-results')
    .action(bench);
}
