// Keeps `lowbit train` from destroying its input, a stranger's file or another run's work.
import { badInput } from '@lowbit/core';
import { claimFolder } from '@lowbit/io/claim';
import { checkNotInput, prepareToWrite } from '@lowbit/io/files';
import { checkOwnPage } from '@lowbit/reports/own-files';
import { rmdirSync } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

/** Runs may keep their checkpoints in one folder, so each has a hidden folder for its claim. */
async function claimCheckpoint(path: string): Promise<void> {
  await prepareToWrite(path);
  const target = await realpath(path).catch(() => resolve(path));
  const folder = join(dirname(target), `.${basename(target).slice(-200)}.claim`);
  await claimFolder(folder).catch((error: unknown) => {
    if (!String(error).includes('another run')) throw error;
    throw badInput(
      `another run is writing ${path}; choose another --checkpoint, or remove ${folder} if none is`,
    );
  });
  process.once('exit', () => {
    try {
      rmdirSync(folder);
    } catch {
      // Another run is asking for it.
    }
  });
}

/** The claims hold until the process ends. */
export async function claimOutputs(
  { data, checkpoint }: { data: string; checkpoint?: string },
  pagePath: string,
): Promise<void> {
  if (checkpoint !== undefined && resolve(checkpoint) === resolve(pagePath))
    throw badInput(`--checkpoint cannot be ${pagePath}, where the curves go`);
  await checkNotInput(pagePath, [data, checkpoint]);
  await prepareToWrite(pagePath);
  await claimFolder(dirname(pagePath));
  await checkOwnPage(pagePath);
  if (checkpoint === undefined) return;
  await checkNotInput(checkpoint, [data]);
  await claimCheckpoint(checkpoint);
}
