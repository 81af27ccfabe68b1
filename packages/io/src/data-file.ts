// A user's data file in Node, which is gone through in blocks and not held, where that is possible.
import { badInput, messageOf } from '@lowbit/core';
import { closeSync, fstatSync, openSync, readSync, type Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { accessing, readUnpacked } from './files.ts';
import { decodeBlocks, type TextSource } from './text.ts';

const blockBytes = 2 ** 16;
const maxBytes = 500 * 2 ** 20;

/** How files start that hold tables or graphs, but not as text. */
const binaryForms: [start: string, form: string][] = [
  ['PK\x03', 'a zip archive, such as a workbook or an .npz file'],
  ['\xd0\xcf\x11\xe0', 'an Excel workbook'],
  ['\x93NUMPY', 'a NumPy array'],
  ['PAR1\x15', 'a Parquet file'],
  ['\x89HDF', 'an HDF5 file'],
];

export interface DataFile {
  /** The first bytes, unpacked. */
  readonly start: Uint8Array;
  whole(): Promise<Uint8Array>;
  /** `advice` ends the refusal of a binary file. */
  text(advice?: string): TextSource;
}

export const versionOf = ({ ino, size, mtimeMs }: Stats) => `${ino} ${size} ${mtimeMs}`;

function* blocksOfFile(path: string, stats: Stats): Generator<Uint8Array> {
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    for (let position = 0; position < stats.size;) {
      const block = new Uint8Array(blockBytes);
      const count = readSync(file, block, { position });
      if (count === 0 || versionOf(fstatSync(file)) !== versionOf(stats))
        throw new Error('it changed while it was being read');
      position += count;
      yield block.subarray(0, count);
    }
  } catch (error) {
    const isDenied = (error as NodeJS.ErrnoException).code === 'EACCES';
    throw badInput(`cannot read ${path}: ${isDenied ? 'permission denied' : messageOf(error)}`);
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

function* blocksOf(bytes: Uint8Array): Generator<Uint8Array> {
  for (let start = 0; start < bytes.length; start += blockBytes)
    yield bytes.subarray(start, start + blockBytes);
}

/** A pipe or a gzipped file is held in memory, unpacked. */
export async function openData(path: string): Promise<DataFile> {
  const stats = await accessing('read', path, () => stat(path));
  const [first] = stats.isFile() && stats.size <= maxBytes ? blocksOfFile(path, stats) : [];
  const isPlain = first && !(first[0] === 0x1f && first[1] === 0x8b);
  const held = isPlain ? undefined : await readUnpacked(path, { maxBytes });
  const start = (held ?? first).subarray(0, 16);
  return {
    start,
    whole: async () => held ?? readUnpacked(path, { maxBytes }),
    text(advice = 'save the table as CSV') {
      const form = binaryForms.find(([magic]) => String.fromCharCode(...start).startsWith(magic));
      if (form) throw badInput(`${path}: ${form[1]}; ${advice}`);
      return {
        file: path,
        bytes: held?.length ?? stats.size,
        pieces: () => decodeBlocks(held ? blocksOf(held) : blocksOfFile(path, stats), path),
      };
    },
  };
}
