// Keeps `lowbit train` and `finetune` from destroying their input, a stranger's file or another run's work.
import { badInput } from '@lowbit/core';
import { claimFolder } from '@lowbit/io/claim';
import { checkNotInput, prepareToWrite } from '@lowbit/io/files';
import { checkOwnPage } from '@lowbit/reports/own-files';
import { existsSync, rmdirSync } from 'node:fs';
import { readdir, realpath } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

/** Removes those of the folders that are empty when the process ends. */
function removeAtExit(folders: readonly string[]): void {
  process.once('exit', () => {
    for (const folder of folders) {
      try {
        rmdirSync(folder);
      } catch {
        // It holds results, or another run is asking for it.
      }
    }
  });
}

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
  removeAtExit([folder]);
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

const modelFile =
  /^(adapter_|generation_|tokenizer_)?config\.json$|^(tokenizer|special_tokens_map)\.json$|^chat_template\.|^(adapter_)?model.*\.safetensors/;

/**
 * The same for a fine-tune's folder. A model in it is replaced only by the run whose checkpoint is
 * there, and a run that fails before it has written anything leaves no folder behind.
 */
export async function claimModelFolder(
  options: { data: string; valData?: string; out: string; checkpoint: string; resume?: boolean },
  pagePath: string,
): Promise<void> {
  const { data, valData, out, checkpoint } = options;
  if (out === '') throw badInput('--out needs the name of a folder');
  const names = await readdir(out).catch(() => []);
  const found = names.find((name) => modelFile.test(name));
  if (found && !existsSync(checkpoint))
    throw badInput(`${out} already has a ${found}, and no run to resume; choose another --out`);
  if (existsSync(checkpoint) && !options.resume)
    throw badInput(
      `${out} holds an earlier run: add --resume to go on from it, or choose another --out`,
    );
  await checkNotInput(pagePath, [valData]);
  const made: string[] = [];
  for (let folder = resolve(dirname(checkpoint)); !existsSync(folder); folder = dirname(folder))
    made.push(folder);
  await claimOutputs({ data, checkpoint }, pagePath).finally(() => removeAtExit(made));
}
