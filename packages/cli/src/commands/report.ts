import { badInput } from '@lowbit/core';
import { answersOf, comparisonNotices } from '@lowbit/reports/answer';
import { type Format, formatFiles } from '@lowbit/reports/formats/names';
import { notRunSentence } from '@lowbit/reports/not-run';
import { type Command, Option } from 'commander';
import { stat } from 'node:fs/promises';
import { extname, join } from 'node:path';
import { maxErrorOption } from '../options.ts';

interface ReportOptions {
  format?: Format;
  out?: string;
  maxError?: number;
}

const formatsByExtension: Record<string, Format | undefined> = { '.md': 'md', '.csv': 'csv' };

/** A results file is never replaced, whether or not it is among the inputs. */
async function refuseToOverwrite(path: string): Promise<void> {
  const { readResults } = await import('@lowbit/reports/files');
  const isFile = (await stat(path).catch(() => undefined))?.isFile();
  if (isFile && (await readResults(path).catch(() => undefined)))
    throw badInput(`--out ${path} would overwrite a results file`);
}

async function report(paths: string[], options: ReportOptions): Promise<void> {
  const [{ isFolder, readSources }, { renderers }, { compare, plural }, { writeFileAtomic }] =
    await Promise.all([
      import('@lowbit/reports/files'),
      import('@lowbit/reports/formats/render'),
      import('@lowbit/reports'),
      import('@lowbit/io/files'),
    ]);
  const format = options.format ?? formatsByExtension[extname(options.out ?? '')] ?? 'html';
  const out = options.out ?? (format === 'html' ? formatFiles.html : '-');
  const sources = await readSources(paths);
  const joined = compare(sources, options.maxError);
  const text = await renderers[format](joined);

  for (const notice of [...joined.notices, ...comparisonNotices(answersOf(joined))])
    process.stderr.write(`warning: ${notice}\n`);
  for (const status of ['wrong', 'error', 'missing']) {
    const count = joined.rows.filter((row) => row.status === status).length;
    if (count > 0) process.stderr.write(`warning: ${plural(count, 'row')} with status ${status}\n`);
  }
  if (joined.notRun.length > 0) process.stderr.write(`${notRunSentence(joined)}\n`);
  if (out === '-') {
    process.stdout.write(text);
    return;
  }
  const path = /[\\/]$/.test(out) || (await isFolder(out)) ? join(out, formatFiles[format]) : out;
  await refuseToOverwrite(path);
  if (format === 'html' && path !== options.out)
    await (await import('@lowbit/reports/own-files')).checkOwnPage(path);
  await writeFileAtomic(path, text);
  process.stderr.write(`Wrote ${path}\n`);
}

export function addReportCommand(program: Command): void {
  program
    .command('report')
    .description('join result files from any number of machines into one report')
    .argument('<results...>', 'result files, or folders to search for results.json')
    .addOption(
      new Option('--format <format>', 'html, unless --out ends in .md or .csv').choices(
        Object.keys(formatFiles),
      ),
    )
    .option(
      '--out <path>',
      'a file, a folder, or - (default: report.html, or standard output for other formats)',
    )
    .addOption(maxErrorOption())
    .action(report);
}
