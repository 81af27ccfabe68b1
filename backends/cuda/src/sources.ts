// The kernels' sources are also their interface: the host takes each kernel's name, block size and
// parameter layout from the text that the compiler reads, so the two cannot drift apart.
import { roundUp } from '@lowbit/core';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { assetsFolder, hashOf } from './files.ts';

export const fieldBytes = { pointer: 8, u32: 4, float: 4, Divisor: 12, TensorMap: 128 };
const alignments = { pointer: 8, u32: 4, float: 4, Divisor: 4, TensorMap: 64 };

export interface Field {
  name: string;
  type: keyof typeof fieldBytes;
  offset: number;
  /** Of an element of an array, each of which is a field. */
  index?: number;
}

export interface Signature {
  name: string;
  threads: number;
  /** What a LARGE_KERNEL asks for, or 0. */
  sharedBytes: number;
  fields: Field[];
  /** The size of the parameter struct. */
  bytes: number;
}

/** One .cu file. */
export interface Module {
  name: string;
  /** Text by file name: the module itself, then every header that it reaches. */
  files: Map<string, string>;
  hash: string;
  /** Whether it uses instructions that sm_90a alone has. */
  forHopper: boolean;
  kernels: Signature[];
}

const kernelsFolder = join(assetsFolder, 'kernels');

function layoutOf(struct: string, code: string): Pick<Signature, 'fields' | 'bytes'> {
  const body = new RegExp(`struct ${struct} \\{([^}]*);\\s*\\}`).exec(code)?.[1];
  if (body === undefined) throw new Error(`struct ${struct} is not in the file of its kernel`);
  let bytes = 0;
  const fields = body.split(';').flatMap((text): Field[] => {
    const declaration = text.trim();
    const match = /^(?:(?:const )?\w+\*|(u32|float|Divisor|TensorMap)) (\w+)(?:\[(\d+)\])?$/.exec(
      declaration,
    );
    if (!match) {
      throw new Error(
        `"${declaration}" in ${struct} is not one pointer, u32, float, Divisor or TensorMap`,
      );
    }
    const [, typeName = 'pointer', name, count] = match;
    const type = typeName as Field['type'];
    const offset = roundUp(bytes, alignments[type]);
    bytes = offset + Number(count ?? 1) * fieldBytes[type];
    if (!count) return [{ name, type, offset }];
    return Array.from({ length: Number(count) }, (_, index) => ({
      name,
      type,
      offset: offset + index * fieldBytes[type],
      index,
    }));
  });
  const alignment = Math.max(8, ...fields.map(({ type }) => alignments[type]));
  return { fields, bytes: roundUp(bytes, alignment) };
}

export function signaturesIn(source: string): Signature[] {
  const code = source.replace(/\/\/.*/g, '');
  const heads = code.matchAll(/^(?:LARGE_|PAIRED_)?KERNEL\((\w+), (\w+), (\d+)(?:, \d+, (\d+))?/gm);
  return [...heads].map(([, name, struct, threads, kibibytes = 0]) => ({
    name,
    threads: Number(threads),
    sharedBytes: 1024 * Number(kibibytes),
    ...layoutOf(struct, code),
  }));
}

function readModule(fileName: string): Module {
  const files = new Map<string, string>();
  const include = (name: string) => {
    if (files.has(name)) return;
    const text = readFileSync(join(kernelsFolder, name), 'utf8');
    files.set(name, text);
    for (const [, header] of text.matchAll(/^#include "(.+)"/gm)) include(header);
  };
  include(fileName);
  const [source] = files.values();
  const name = fileName.replace(/\.cu$/, '');
  const forHopper = files.has('hopper.cuh');
  return { name, files, hash: hashOf([...files]), forHopper, kernels: signaturesIn(source) };
}

export function readModules(): Module[] {
  return readdirSync(kernelsFolder)
    .filter((name) => name.endsWith('.cu'))
    .map(readModule);
}

/** The modules of one GPU, under a compiler or driver of this major version. */
export function modulesFor({ arch, generation }: { arch: number; generation: number }): Module[] {
  return readModules().filter(({ forHopper }) => !forHopper || (arch === 90 && generation >= 12));
}
