// Keeps two runs from writing to one folder at once.
import { badInput } from '@lowbit/core';
import { createHash, randomUUID } from 'node:crypto';
import { readlinkSync, rmSync } from 'node:fs';
import { mkdir, readdir, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { accessing } from './files.ts';

/** A process on another host cannot be asked, so its claim holds while it is renewed. */
const renewMs = 10_000;
const expiryMs = 300_000;

const claimName = /^\.running-([0-9a-f]+)-(\d+)-/;

/** Where a process number means the same as here: this host, and on Linux this container. */
function processSpace(): string {
  let namespace = '';
  try {
    namespace = readlinkSync('/proc/self/ns/pid');
  } catch {
    // Other systems have one for each host.
  }
  return createHash('sha256').update(`${hostname()} ${namespace}`).digest('hex').slice(0, 12);
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

async function isRenewed(path: string): Promise<boolean> {
  const status = await stat(path).catch(() => undefined);
  return status !== undefined && Date.now() - status.mtimeMs < expiryMs;
}

/**
 * Makes `folder` and claims it until the function that it gives is called, or the process ends.
 * Throws `bad-input` if another run holds it. The claim of a run that was killed is cleared.
 */
export function claimFolder(folder: string): Promise<() => Promise<void>> {
  return accessing('write', folder, async () => {
    const space = processSpace();
    const own = `.running-${space}-${process.pid}-${randomUUID()}`;
    const ownPath = join(folder, own);
    await mkdir(folder, { recursive: true });
    // Each run writes its claim before it looks for others, so two can never both pass.
    await writeFile(ownPath, '');
    for (const name of await readdir(folder)) {
      const [, otherSpace, pid] = claimName.exec(name) ?? [];
      if (pid === undefined || name === own) continue;
      const path = join(folder, name);
      if (otherSpace === space ? isAlive(Number(pid)) : await isRenewed(path)) {
        await rm(ownPath, { force: true });
        throw badInput(
          `another run is writing to ${folder}; choose another --out, or remove ${path} if none is`,
        );
      }
      await rm(path, { force: true });
    }
    const renew = () => utimes(ownPath, new Date(), new Date()).catch(() => undefined);
    const timer = setInterval(() => void renew(), renewMs).unref();
    const onExit = () => rmSync(ownPath, { force: true });
    process.once('exit', onExit);
    return () => {
      clearInterval(timer);
      process.off('exit', onExit);
      return rm(ownPath, { force: true });
    };
  });
}
