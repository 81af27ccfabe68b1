// Counts instructions in the machine code of a kernel's main loop.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { nvdisasm } from '../scripts/tools.ts';

export interface Listing {
  instructions: string[];
  /** The instruction after each label. */
  labels: Map<string, number>;
}

/** By the name of each kernel. */
export async function disassemble(cubin: string): Promise<Record<string, Listing>> {
  const { stdout } = await promisify(execFile)(nvdisasm, ['-c', cubin], { maxBuffer: 2 ** 28 });
  const kernels: Record<string, Listing> = {};
  for (const section of stdout.split(/^\.text\./m).slice(1)) {
    const listing: Listing = { instructions: [], labels: new Map() };
    for (const [, label, text] of section.matchAll(/^(?:(\.L\w+):|\s+\/\*\w{4,}\*\/\s+(.*);)/gm)) {
      if (label) listing.labels.set(label, listing.instructions.length);
      else listing.instructions.push(text);
    }
    kernels[section.slice(0, section.indexOf(':'))] = listing;
  }
  return kernels;
}

/**
 * One turn of the innermost loop around the last `mma`. Of the ways through it, this is the shortest of
 * those that take the most instructions like `wanted`.
 */
export function turnOfMainLoop({ instructions, labels }: Listing, wanted: RegExp): string[] {
  const targetOf = (text: string) => labels.get(/\bBRA\b.*\((\S+)\)/.exec(text)?.[1] ?? '') ?? NaN;
  const last = instructions.findLastIndex((text) => text.includes('MMA'));
  const end = instructions.findIndex((text, at) => at > last && targetOf(text) < last);
  const start = targetOf(instructions[end]);
  const ways = new Map([[start, { taken: [] as string[], found: 0 }]]);
  for (let at = start; at < end; at++) {
    const [text, before] = [instructions[at], ways.get(at)];
    if (!before) continue;
    const way = { taken: [...before.taken, text], found: before.found + Number(wanted.test(text)) };
    for (const next of /^BRA `/.test(text) ? [targetOf(text)] : [targetOf(text), at + 1]) {
      const other = ways.get(next);
      const gain = other ? way.found - other.found || other.taken.length - way.taken.length : 1;
      if (next > at && gain > 0) ways.set(next, way);
    }
  }
  return [...(ways.get(end)?.taken ?? []), instructions[end]];
}
