import { badInput } from '@lowbit/core';
import { isFolder, readResults } from '@lowbit/reports/files';
import { isPeer } from '@lowbit/reports/identity';
import { existsSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { patternMatcher } from '../plan.ts';
import { type Build, buildCommit, buildIn, commitOf, defaultBuildCommand } from './builds.ts';
import { type BuildOptions, gateBuilds } from './from-builds.ts';
import { checkSameMachine, gateFiles } from './from-files.ts';
import { both, type Pair } from './paired.ts';
import { type Findings, type GateResult, outcomeOf } from './verdicts.ts';

export interface GateOptions extends BuildOptions {
  /** Compare result files even if their machines differ. */
  anyMachine?: boolean;
  /** The shell command that builds a revision. */
  build?: string;
  onNote?: (note: string) => void;
}

type Operand = { name: string } & (
  { kind: 'file' | 'checkout'; path: string } | { kind: 'revision'; commit: string }
);

/** A path wins over a revision of the same name. The folder that `bench` wrote stands for its results. */
async function identify(name: string): Promise<Operand> {
  if (await isFolder(name)) {
    const results = join(name, 'results.json');
    const isOutput = existsSync(results) && !existsSync(join(name, 'package.json'));
    return isOutput
      ? { name, kind: 'file', path: results }
      : { name, kind: 'checkout', path: name };
  }
  if (existsSync(name)) return { name, kind: 'file', path: name };
  const commit = commitOf(name);
  if (!commit) throw badInput(`${JSON.stringify(name)}: no such file, folder or git revision`);
  return { name, kind: 'revision', commit };
}

async function fromFiles(paths: Pair<string>, options: GateOptions): Promise<Findings> {
  const {
    patterns = [],
    backends,
    threads,
    set,
    suite,
    budgetSeconds,
    build,
    thresholdPercent,
  } = options;
  if ([set, suite, budgetSeconds, build].some((option) => option !== undefined)) {
    throw badInput('--set, --suite, --budget and --build apply to code, not to result files');
  }
  const [base, head] = await both(paths, async (name) => ({
    name,
    results: await readResults(name),
  }));
  if (!options.anyMachine) checkSameMachine(base, head);
  const matchers = patterns.map(patternMatcher);
  const rows = [...base.results.results, ...head.results.results];
  const unmatched = patterns.find((_, i) => !rows.some(({ workload }) => matchers[i](workload)));
  if (unmatched !== undefined)
    throw badInput(`neither file has a workload that matches ${JSON.stringify(unmatched)}`);
  return gateFiles(base, head, {
    thresholdPercent,
    keep: (row) =>
      (matchers.length === 0 || matchers.some((matches) => matches(row.workload))) &&
      (backends?.includes(row.backend) ?? !isPeer(row)) &&
      row.threads === (threads ?? row.threads),
  });
}

async function fromCode(operands: Pair<Operand>, options: GateOptions): Promise<Findings> {
  const { build = defaultBuildCommand, signal, onNote } = options;
  const scratch = await mkdtemp(join(tmpdir(), 'lowbit-gate-'));
  const prepare = async (operand: Operand, folder: string): Promise<Build> => {
    if (operand.kind !== 'revision') return buildIn(operand.path);
    onNote?.(`Building ${operand.name} (${operand.commit.slice(0, 10)})`);
    return buildCommit(operand.name, operand.commit, join(scratch, folder), build, signal);
  };
  try {
    for (const operand of operands) if (operand.kind === 'checkout') buildIn(operand.path);
    return await gateBuilds(
      [await prepare(operands[0], 'base'), await prepare(operands[1], 'head')],
      options,
    );
  } finally {
    await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
  }
}

/** Compares two result files, or two builds, each of which is a built checkout or a git revision. */
export async function runGate(
  base: string,
  head: string,
  options: GateOptions,
): Promise<GateResult> {
  const [before, after] = await both([base, head], identify);
  if ((before.kind === 'file') !== (after.kind === 'file')) {
    throw badInput(
      `a results file cannot be compared with code: ${base} is a ${before.kind}, ${head} a ${after.kind}`,
    );
  }
  const findings =
    before.kind === 'file' && after.kind === 'file'
      ? await fromFiles([before.path, after.path], options)
      : await fromCode([before, after], options);
  if (findings.rows.length === 0) {
    const example = findings.skipped.at(0);
    throw badInput(
      `${base} and ${head} have no rows to compare${example ? ` (${example.name}: ${example.reason})` : ''}`,
    );
  }
  return {
    outcome: outcomeOf(findings.rows),
    base,
    head,
    thresholdPercent: options.thresholdPercent,
    ...findings,
  };
}
