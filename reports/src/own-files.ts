// Tells the files that lowbit wrote from other files of the same name.
import { badInput } from '@lowbit/core';
import { readText } from '@lowbit/io/files';
import { stat } from 'node:fs/promises';

export async function holdsAnything(path: string): Promise<boolean> {
  return ((await stat(path).catch(() => undefined))?.size ?? 0) > 0;
}

/** Throws if `path` holds anything but a page of lowbit's. For names that the user did not choose. */
export async function checkOwnPage(path: string): Promise<void> {
  if (!(await holdsAnything(path))) return;
  const text = await readText(path).catch(() => '');
  if (!text.includes('<b class="brand">lowbit</b>'))
    throw badInput(`${path} is not a page that lowbit wrote; choose another --out, or remove it`);
}
