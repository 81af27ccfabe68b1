// Keeps rows that run together in memory.
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { freemem } from 'node:os';
import type { Case } from '../plan.ts';
import { sum } from '../tensors.ts';
import type { Needs } from './survey.ts';

/** WebAssembly has 4 GiB at most, and kernels need scratch space too. */
const maxBytesInProcess = 2 ** 31;

/** macOS keeps its memory full of caches that it gives up on demand, and calls none of that free. */
export function availableBytes(platform = process.platform, freeBytes = freemem()): number {
  const limit = memoryLimitBytes();
  return Math.min(platform === 'darwin' ? Math.max(freeBytes, limit / 2) : freeBytes, limit);
}

/** Cuts a group into the fewest runs of cases that `processes` can each hold at once. */
export function splitToFit(
  group: readonly Case[],
  needs: ReadonlyMap<Case, Needs>,
  processes: number,
): Case[][] {
  const freeBytes = availableBytes();
  const parts: Case[][] = [];
  let room = 0;
  for (const item of group) {
    const { bufferBytes, hostBytes } = needs.get(item) as Needs;
    if (sum(bufferBytes) > room || parts.length === 0) {
      parts.push([]);
      room = Math.min(maxBytesInProcess, (0.8 * freeBytes) / processes - hostBytes);
    }
    parts[parts.length - 1].push(item);
    room -= sum(bufferBytes);
  }
  return parts;
}
