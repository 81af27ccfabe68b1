import { LowbitError } from '@lowbit/core';
import type { Cpu } from '@lowbit/cuda/prebuild';
import { readFile } from 'node:fs/promises';
import { readElf } from './elf.ts';

export interface Request {
  cpu: Cpu;
  /** Hears of each step that may take long. */
  onNote(note: string): void;
}

/** One thing that a bundle holds. */
export interface Part {
  name: string;
  detail: string;
  /** The oldest glibc that it loads on, if it is machine code. */
  glibc?: string;
  /** By path in the bundle: a file or a folder to copy. */
  files: Record<string, string>;
}

export interface LeftOut {
  name: string;
  reason: string;
}

export const unavailable = (message: string) => new LowbitError('unavailable', message);

export const isUnavailable = (error: unknown): error is LowbitError =>
  error instanceof LowbitError && error.code === 'unavailable';

/** The oldest glibc that a program or library loads on. Throws unless it is made for `cpu`. */
export async function glibcOf(path: string, cpu: Cpu): Promise<string> {
  const elf = readElf(await readFile(path));
  if (elf?.machine !== cpu || !elf.glibc) {
    throw unavailable(`${path} is not made for linux-${cpu} with glibc`);
  }
  return elf.glibc;
}
