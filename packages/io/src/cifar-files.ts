// Finds CIFAR's binary files in Node, and tells its other forms from them.
import { badInput } from '@lowbit/core';
import { join } from 'node:path';
import { cifarSets, decodeCifar } from './cifar.ts';
import { type DataFile, openData } from './data-file.ts';
import { readUnpacked } from './files.ts';
import type { Labelled } from './labelled.ts';

const binaryVersion =
  'take the binary version, cifar-10-binary.tar.gz or cifar-100-binary.tar.gz from https://www.cs.toronto.edu/~kriz/cifar.html, and unpack it';

/** The set that has a file of this name. */
export const cifarSetOf = (name: string) =>
  cifarSets.find(({ training, test }) => training.test(name) || test.test(name));

/**
 * The set in a folder with these `names`, or the one file `chosen` of it, with the test file if that
 * lies beside it.
 */
export async function readCifar(
  folder: string,
  names: readonly string[],
  chosen?: string,
): Promise<Labelled> {
  const wanted = chosen === undefined ? names : [chosen];
  const [set, ...others] = new Set(wanted.flatMap((name) => cifarSetOf(name) ?? []));
  if (others.length > 0)
    throw badInput(`${folder} has files of both CIFAR-10 and CIFAR-100: give each its own folder`);
  const isCopy = (name: string) => name.endsWith('.gz') && wanted.includes(name.slice(0, -3));
  const training = wanted.filter((name) => set.training.test(name) && !isCopy(name));
  const tests = (training.length > 0 ? names : wanted).filter((name) => set.test.test(name));
  const used = [...training, ...tests.slice(0, 1)];
  const files = await Promise.all(
    used.map(async (name) => {
      const path = join(folder, name);
      return { path, bytes: await readUnpacked(path) };
    }),
  );
  const test = training.length > 0 && tests.length > 0 ? files.pop() : undefined;
  return { ...decodeCifar(set, files, test), notes: [`The files are ${used.join(', ')}`] };
}

const isArchive = (name: string) => /\.(tar|tgz|tar\.gz)$/i.test(name);

/** As `openData`, but it refuses an archive or a pickle. */
export async function openUnpacked(path: string): Promise<DataFile> {
  if (isArchive(path)) {
    throw badInput(
      /cifar[^/\\]*python[^/\\]*$/i.test(path)
        ? `${path}: an archive of Python pickles, which are not read; ${binaryVersion}`
        : `${path}: an archive; unpack it with tar -xf, and name what comes out`,
    );
  }
  const data = await openData(path);
  const [marker, protocol] = data.start;
  if (marker === 0x80 && protocol >= 2 && protocol <= 5)
    throw badInput(`${path}: a Python pickle, which is not read; for CIFAR, ${binaryVersion}`);
  return data;
}

/** What to do about a folder that has CIFAR in another form, or further in. */
export function adviceOnCifar(names: readonly string[]): string | undefined {
  const binary = names.filter((name) => /^cifar-10+-(batches-bin|binary)/i.test(name));
  const [inner, archive] = [binary.find((name) => !isArchive(name)), binary.at(0)];
  if (inner) return `name the folder ${inner} inside it`;
  if (archive) return `unpack ${archive} with tar -xf, and name the folder that this makes`;
  const pickled =
    names.some((name) => /^(data_batch_\d+$|cifar-10+-(batches-py|python))/i.test(name)) ||
    ['meta', 'test', 'train'].every((name) => names.includes(name));
  return pickled ? `CIFAR's Python pickles are not read: ${binaryVersion}` : undefined;
}
