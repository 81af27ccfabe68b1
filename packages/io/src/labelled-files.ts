// Finds and reads a classifier's data in Node: IDX images with their labels, CIFAR, or a CSV table.
import { badInput, elementCount } from '@lowbit/core';
import { readdir, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { adviceOnCifar, cifarSetOf, openUnpacked, readCifar } from './cifar-files.ts';
import { accessing, readUnpacked } from './files.ts';
import { decodeIdx, type IdxArray, isIdx } from './idx.ts';
import { type Labelled, numberClasses } from './labelled.ts';

const isImages = (name: string) => /images.*(idx|ubyte)/i.test(name) && !name.startsWith('.');
const isTest = (name: string) => /t10k|test/i.test(name);
/** What the images and the labels of one set have in common. */
const setOf = (name: string) => name.replace(/(images|labels).*/i, '');

async function readPair(
  folder: string,
  names: readonly string[],
  name: string,
  bytes?: Uint8Array,
) {
  const path = join(folder, name);
  const labelsName = names.find((other) => /labels/i.test(other) && setOf(other) === setOf(name));
  if (!labelsName) {
    throw badInput(
      `${path}: found no labels beside it; name the files like train-images-idx3-ubyte and train-labels-idx1-ubyte`,
    );
  }
  const labelsPath = join(folder, labelsName);
  const images = decodeIdx(bytes ?? (await readUnpacked(path)), path);
  const labels = decodeIdx(await readUnpacked(labelsPath), labelsPath);
  if (images.shape.length < 2 || images.shape.length > 4) {
    throw badInput(`${path}: images have 2 to 4 axes, but this is [${images.shape.join(', ')}]`);
  }
  if (labels.values.length !== images.shape[0]) {
    throw badInput(
      `${labelsPath} has ${labels.values.length} labels, but ${name} has ${images.shape[0]} images`,
    );
  }
  return { images, labels, labelsName };
}

function joined([first, second]: IdxArray[]): IdxArray['values'] {
  if (!second) return first.values;
  const length = first.values.length + second.values.length;
  const bytes = first.values instanceof Uint8Array && second.values instanceof Uint8Array;
  const values = bytes ? new Uint8Array(length) : new Float32Array(length);
  values.set(first.values);
  values.set(second.values, first.values.length);
  return values;
}

/** One file of images, and the test images of the same set if they lie beside it. */
async function readImages(
  folder: string,
  names: readonly string[],
  name: string,
  bytes?: Uint8Array,
): Promise<Labelled> {
  const stem = (file: string) => setOf(file).replace(/train|t10k|test/i, '');
  const testName = isTest(name)
    ? undefined
    : names.find((other) => isImages(other) && isTest(other) && stem(other) === stem(name));
  const sets = [await readPair(folder, names, name, bytes)];
  if (testName) sets.push(await readPair(folder, names, testName));
  const [shape, testShape = shape] = sets.map(({ images }) => images.shape.slice(1));
  if (shape.join() !== testShape.join()) {
    throw badInput(
      `${folder}: the images of ${name} are [${shape.join(', ')}], but those of ${testName} [${testShape.join(', ')}]`,
    );
  }
  const [{ labelsName }] = sets;
  return {
    values: joined(sets.map(({ images }) => images)),
    features: elementCount(shape),
    image: shape.length > 1 ? [shape[0], shape[1], shape[2] ?? 1] : undefined,
    ...numberClasses(
      Array.from(joined(sets.map(({ labels }) => labels)), String),
      join(folder, labelsName),
    ),
    origin: labelsName,
    testCount: sets[1]?.images.shape[0] ?? 0,
    notes: [],
  };
}

const namesIn = async (folder: string) =>
  (await accessing('read', folder, () => readdir(folder))).sort();

async function readFolder(path: string): Promise<Labelled> {
  const names = await namesIn(path);
  const images = names.filter(isImages);
  const candidates = images.every(isTest) ? images : images.filter((name) => !isTest(name));
  if (new Set(candidates.map(setOf)).size === 1) return readImages(path, names, candidates[0]);
  if (candidates.length > 0)
    throw badInput(`${path} has several sets of images: name one of ${candidates.join(', ')}`);
  if (names.some(cifarSetOf)) return readCifar(path, names);
  const advice = adviceOnCifar(names) ?? 'for a table, name the file itself';
  throw badInput(
    `${path} has no IDX images, such as train-images-idx3-ubyte.gz, and no binary files of CIFAR; ${advice}`,
  );
}

/** `path` is a folder of IDX or CIFAR files, one such file of images, or a table; gzipped or not. */
export async function readLabelled(path: string, labelColumn?: string): Promise<Labelled> {
  const isFolder = (await accessing('read', path, () => stat(path))).isDirectory();
  const [folder, name] = [dirname(path), basename(path)];
  const data = isFolder || cifarSetOf(name) ? undefined : await openUnpacked(path);
  if (data && !isIdx(data.start))
    return (await import('./csv.ts')).parseTable(data.text(), labelColumn);
  if (labelColumn !== undefined)
    throw badInput(`${path}: label names a column of a table, but this is no table`);
  if (isFolder) return readFolder(path);
  const names = await namesIn(folder);
  return data
    ? readImages(folder, names, name, await data.whole())
    : readCifar(folder, names, name);
}
