import { messageOf } from '@lowbit/core';
import { fstatSync, writeFileSync } from 'node:fs';
import { exitCodes } from './exit-codes.ts';

/** Node drops the rest of a write to a file that takes only a part of it, as a filling disk does. */
function writeWholeChunks(stream: typeof process.stdout): void {
  stream._write = (chunk: Buffer, _encoding, done) => {
    try {
      writeFileSync(stream.fd, chunk);
    } catch (error) {
      return done(error as Error);
    }
    done();
  };
}

async function reportLostOutput(error: NodeJS.ErrnoException): Promise<void> {
  if (error.code === 'EPIPE') {
    // A reader such as `head` may have had enough, so the work's exit code stands.
    process.stderr.write('lowbit: standard output was closed, so the rest is not printed\n');
    return;
  }
  process.once('exit', () => (process.exitCode ||= exitCodes.badInput));
  const { accessing } = await import('@lowbit/io/files');
  await accessing('write', 'standard output', () => Promise.reject(error)).catch((worded) =>
    process.stderr.write(`lowbit: ${messageOf(worded)}\n`),
  );
}

/**
 * Lets the work go on, and save its files, when what it prints cannot be written. Lost results are
 * reported once. Lost notes have nowhere to be reported.
 */
export function guardStandardStreams(): void {
  const { stdout, stderr } = process;
  if (fstatSync(stdout.fd).isFile()) writeWholeChunks(stdout);
  for (const stream of [stdout, stderr]) stream.on('error', () => undefined);
  stdout.once('error', (error: Error) => void reportLostOutput(error));
}
