// The folder of a run. Results are saved as they come, so that a stopped run loses little and resumes.
import { badInput } from '@lowbit/core';
import { claimFolder } from '@lowbit/io/claim';
import { prepareToWrite, readBytes, readText, writeFileAtomic } from '@lowbit/io/files';
import { renderHtml, type Results } from '@lowbit/reports';
import { readPageScript, readResults } from '@lowbit/reports/files';
import { checkOwnPage, holdsAnything } from '@lowbit/reports/own-files';
import { createHash } from 'node:crypto';
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { packageRoot } from '../locations.ts';

/** Changes whenever the code that is measured does, committed or not. */
export async function buildDigest(configPath?: string): Promise<string> {
  const hash = createHash('sha256');
  const entries = await readdir(join(packageRoot, 'dist'), {
    recursive: true,
    withFileTypes: true,
  });
  const paths = entries
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name));
  for (const path of [...paths.sort(), ...(configPath ? [configPath] : [])])
    hash.update(await readFile(path));
  return hash.digest('hex');
}

export interface RunIdentity {
  /** What a run must share with a stopped one to go on from it. */
  identity: string;
  command?: readonly string[];
  onNote?: (note: string) => void;
}

const refusal = (path: string, what: string) =>
  badInput(`${path} ${what}; choose another --out, or remove it`);

export class ResultsFolder {
  readonly resultsPath: string;
  readonly reportPath: string;
  /** The results of the same run, if it was stopped. */
  earlier?: Results;
  /** Exists while a run is unfinished, and holds its identity. */
  readonly #markerPath: string;
  readonly #previousPath: string;
  #holdsAnotherRun = false;

  private constructor(
    folder: string,
    private readonly run: RunIdentity,
    readonly close: () => Promise<void>,
  ) {
    this.resultsPath = join(folder, 'results.json');
    this.reportPath = join(folder, 'report.html');
    this.#markerPath = join(folder, '.unfinished');
    this.#previousPath = join(folder, 'results.previous.json');
  }

  /** Claims the folder until `close`. Throws if writing there would destroy someone's work. */
  static async open(path: string, run: RunIdentity): Promise<ResultsFolder> {
    const folder = new ResultsFolder(path, run, await claimFolder(path || '.'));
    try {
      await folder.#inspect();
      return folder;
    } catch (error) {
      await folder.close();
      throw error;
    }
  }

  async #inspect(): Promise<void> {
    const { resultsPath, reportPath, run } = this;
    for (const path of [resultsPath, reportPath]) await prepareToWrite(path);
    await checkOwnPage(reportPath);
    if (!(await holdsAnything(resultsPath))) return;
    const present = await readResults(resultsPath).catch(() => {
      throw refusal(resultsPath, 'is not a results file that this lowbit can read');
    });
    if ((await readText(this.#markerPath).catch(() => undefined)) === run.identity) {
      this.earlier = present;
      return;
    }
    const { interrupted, command = [] } = present.run ?? {};
    if (interrupted && JSON.stringify(command) !== JSON.stringify(run.command ?? []))
      throw refusal(
        resultsPath,
        `holds an unfinished run, which "${command.join(' ')}" would resume`,
      );
    if (interrupted)
      run.onNote?.('Starting over: the machine, the build or a setting has changed.');
    this.#holdsAnotherRun = true;
  }

  async save(results: Results): Promise<void> {
    if (this.#holdsAnotherRun) {
      await writeFileAtomic(this.#previousPath, await readBytes(this.resultsPath));
      this.#holdsAnotherRun = false;
    }
    await writeFileAtomic(this.resultsPath, `${JSON.stringify(results)}\n`);
    if (results.run?.interrupted) await writeFileAtomic(this.#markerPath, this.run.identity);
    else await rm(this.#markerPath, { force: true });
  }

  async writeReport(results: Results, maxError?: number): Promise<void> {
    await writeFileAtomic(
      this.reportPath,
      renderHtml([{ name: 'results.json', results }], await readPageScript(), maxError),
    );
  }
}
