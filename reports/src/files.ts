// The part of the package that needs Node.
import { readText } from '@lowbit/io/files';
import { fileURLToPath } from 'node:url';
import { parseResults } from './parse.ts';
import type { Results } from './schema.ts';

export async function readResults(path: string): Promise<Results> {
  return parseResults(await readText(path), path);
}

/** The script that draws the HTML page. The build makes it. */
export function readPageScript(): Promise<string> {
  return readText(fileURLToPath(new URL('../../dist/assets/report-page.js', import.meta.url)));
}
