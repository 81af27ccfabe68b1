// The folder of a run. Results are saved as they come, so that a stopped run loses little and resumes.
import { prepareToWrite, readText, writeFileAtomic } from '@lowbit/io/files';
import { renderHtml, type Results } from '@lowbit/reports';
import { readPageScript, readResults } from '@lowbit/reports/files';
import { createHash } from 'node:crypto';
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { packageRoot } from './locations.ts';

export const digestOf = (value: unknown) =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);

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

export class ResultsFolder {
  readonly resultsPath: string;
  readonly reportPath: string;
  /** Exists while a run is unfinished, and holds what a run must share with it to go on from there. */
  readonly #markerPath: string;

  constructor(folder: string) {
    this.resultsPath = join(folder, 'results.json');
    this.reportPath = join(folder, 'report.html');
    this.#markerPath = join(folder, '.unfinished');
  }

  /** Checks that the files can be written, and gives the results of the same run if it was stopped. */
  async begin(identity: string): Promise<Results | undefined> {
    for (const path of [this.resultsPath, this.reportPath]) await prepareToWrite(path);
    if ((await readText(this.#markerPath).catch(() => undefined)) === identity) {
      return readResults(this.resultsPath).catch(() => undefined);
    }
    await rm(this.#markerPath, { force: true });
    return undefined;
  }

  async save(results: Results, identity: string): Promise<void> {
    await writeFileAtomic(this.resultsPath, `${JSON.stringify(results)}\n`);
    if (results.run?.interrupted) await writeFileAtomic(this.#markerPath, identity);
    else await rm(this.#markerPath, { force: true });
  }

  async writeReport(results: Results): Promise<void> {
    await writeFileAtomic(
      this.reportPath,
      renderHtml([{ name: 'results.json', results }], await readPageScript()),
    );
  }
}
