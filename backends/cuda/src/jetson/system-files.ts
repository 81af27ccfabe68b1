import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** Read-only access to a machine's files. Containers hide many, so a missing one is no error. */
export interface SystemFiles {
  read(path: string): string | undefined;
  list(folder: string): string[];
}

function unlessUnreadable<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

export function systemFiles(root = '/'): SystemFiles {
  return {
    read: (path) => unlessUnreadable(() => readFileSync(join(root, path), 'utf8').trim()),
    list: (folder) => unlessUnreadable(() => readdirSync(join(root, folder)).sort()) ?? [],
  };
}

/** NaN if the file is missing, empty or no number. */
export function readNumber(files: SystemFiles, path: string): number {
  return Number(files.read(path) || NaN);
}
