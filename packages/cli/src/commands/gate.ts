import type { GateOptions } from '@lowbit/benchmarks/gate/gate';
import type { GateResult } from '@lowbit/benchmarks/gate/verdicts';
import { suiteNames } from '@lowbit/benchmarks/workload';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';
import { exitCodes } from '../exit-codes.ts';
import { keyValues, nameList, threadCount, wholeNumber } from '../options.ts';

interface Options extends Pick<GateOptions, 'set' | 'suite' | 'threads' | 'anyMachine' | 'build'> {
  threshold: number;
  backend?: string[];
  budget?: number;
  junit?: string;
  summary?: string;
  json?: boolean;
}

const exitCodeByOutcome: Record<GateResult['outcome'], number> = {
  pass: exitCodes.ok,
  fail: exitCodes.failed,
  inconclusive: exitCodes.undecided,
};

function percentage(text: string): number {
  const value = /^\s*\d*\.?\d+\s*%?\s*$/.test(text) ? parseFloat(text) : 0;
  if (value > 0 && Number.isFinite(value)) return value;
  throw new InvalidArgumentError('It must be a percentage above 0, such as 5 or 2.5.');
}

async function gate(
  base: string,
  head: string,
  patterns: string[],
  options: Options,
): Promise<void> {
  const [
    { runGate },
    output,
    { accessing, checkNotInput, prepareToWrite, writeFileAtomic },
    terminal,
  ] = await Promise.all([
    import('@lowbit/benchmarks/gate/gate'),
    import('@lowbit/benchmarks/gate/output'),
    import('@lowbit/io/files'),
    import('../terminal.ts'),
  ]);
  const { junit, summary } = options;
  for (const path of [junit, summary]) {
    if (!path) continue;
    await checkNotInput(
      path,
      [base, head].flatMap((side) => [side, join(side, 'results.json')]),
    );
    await prepareToWrite(path);
  }

  const stopper = new AbortController();
  const progress = new terminal.Progress();
  process.on('SIGINT', () => stopper.abort()).on('SIGTERM', () => stopper.abort());
  const result = await runGate(base, head, {
    ...options,
    patterns,
    backends: options.backend,
    thresholdPercent: options.threshold,
    budgetSeconds: options.budget,
    signal: stopper.signal,
    onNote: terminal.note,
    onProgress: (decided, total, round) => progress.update(decided, total, `round ${round}`),
  })
    .catch((error: unknown) => {
      if (!stopper.signal.aborted) throw error;
    })
    .finally(() => progress.stop());
  if (!result) {
    process.exitCode = exitCodes.interrupted;
    return;
  }

  if (options.json) terminal.printJson(result);
  else console.log(output.plainText(result));
  if (junit) await writeFileAtomic(junit, await output.junitXml(result));
  if (summary)
    await accessing('write', summary, () => appendFile(summary, output.jobSummary(result)));
  process.exitCode = exitCodeByOutcome[result.outcome];
}

export function addGateCommand(program: Command): void {
  program
    .command('gate')
    .description('fail if HEAD is slower than BASE, wrong, less accurate or larger')
    .argument('<base>', 'a results file, a built checkout or a git revision')
    .argument('<head>', 'the same')
    .argument('[patterns...]', 'workloads by name, family or glob (default: all)')
    .option('--threshold <percent>', 'the slow-down to tolerate', percentage, 5)
    .option(
      '--backend <a,b>',
      'backends to compare (default: all that start on real hardware)',
      nameList,
    )
    .option('--threads <n>', 'CPU threads (default: 1 for code, all rows of files)', threadCount)
    .option('--set <key=v,v>', 'code: set a parameter; several values make a sweep', keyValues)
    .addOption(
      new Option('--suite <name>', 'code: the shapes to run (default: quick)').choices(suiteNames),
    )
    .option(
      '--budget <seconds>',
      'code: the most time to sample for (default: 30 for every 8 rows)',
      wholeNumber(1, 86_400),
    )
    .option(
      '--build <command>',
      'revisions: how to build one (default: npm ci, and its build script)',
    )
    .option('--any-machine', 'files: compare them even if their machines differ')
    .option('--junit <file>', 'write JUnit XML')
    .addOption(
      new Option('--summary <file>', 'append a Markdown job summary').env('GITHUB_STEP_SUMMARY'),
    )
    .option('--json', 'print the result as JSON')
    .action(gate);
}
