import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { inRepository, workspace } from './lowbit.ts';

const { folder, lowbit } = workspace();

/** Runs a line of shell in which `lowbit` is the built command. */
function shell(line: string) {
  const script = `node=$0 cli=$1; lowbit() { "$node" "$cli" "$@"; }; ${line}`;
  const args = ['-c', script, process.execPath, inRepository('dist/lib/cli.js')];
  const { status, stderr } = spawnSync('sh', args, { cwd: folder, encoding: 'utf8' });
  return { status, stderr };
}

describe.skipIf(!existsSync('/dev/full'))('output that cannot be written', () => {
  it('gives one line and exit code 2 on a full disk', () => {
    expect(shell('lowbit --help >/dev/full')).toEqual({
      status: 2,
      stderr: 'lowbit: cannot write standard output: the disk is full\n',
    });
  });

  it('is noticed when a file takes only a part of it', () => {
    expect(shell('ulimit -f 1; lowbit --help >help.txt')).toEqual({
      status: 2,
      stderr: 'lowbit: cannot write standard output: the file would pass the size limit\n',
    });
  });

  it('keeps the exit code of a failure whose message is lost', () => {
    expect(shell('lowbit no-such-command 2>/dev/full').status).toBe(2);
  });

  it('gives one line, and no failure, when the reader has gone', async () => {
    const running = lowbit('--help');
    running.child.stdout?.destroy();
    expect(await running).toMatchObject({
      code: 0,
      stderr: 'lowbit: standard output was closed, so the rest is not printed\n',
    });
  });
});
