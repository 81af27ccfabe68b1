// The binary version of CIFAR-10 and CIFAR-100. A record is its labels, a byte each, and then the
// red, green and blue planes of a 32 x 32 image.
import { badInput } from '@lowbit/core';
import { type Labelled, numberClasses } from './labelled.ts';

const [side, channels] = [32, 3];
const features = side * side * channels;

export interface CifarSet {
  readonly name: string;
  /** The number of values of each label. The last label is the class. */
  readonly labels: readonly number[];
  /** The names of its files. */
  readonly training: RegExp;
  readonly test: RegExp;
}

export const cifarSets: readonly CifarSet[] = [
  {
    name: 'CIFAR-10',
    labels: [10],
    training: /^data_batch_\d+\.bin(\.gz)?$/i,
    test: /^test_batch\.bin(\.gz)?$/i,
  },
  {
    name: 'CIFAR-100',
    labels: [20, 100],
    training: /^train\.bin(\.gz)?$/i,
    test: /^test\.bin(\.gz)?$/i,
  },
];

export interface CifarFile {
  /** Starts error messages. */
  readonly path: string;
  readonly bytes: Uint8Array;
}

function recordsOf({ path, bytes }: CifarFile, { name, labels }: CifarSet): Uint8Array[] {
  const size = labels.length + features;
  if (bytes.length === 0) throw badInput(`${path}: it is empty`);
  if (bytes.length % size !== 0) {
    throw badInput(
      `${path}: truncated, or not a binary file of ${name}: its ${bytes.length} bytes are no whole number of records of ${size}`,
    );
  }
  return Array.from({ length: bytes.length / size }, (_, index) => {
    const record = bytes.subarray(index * size, (index + 1) * size);
    const bad = labels.findIndex((count, place) => record[place] >= count);
    if (bad < 0) return record;
    throw badInput(
      `${path}: damaged: image ${index + 1} has the label ${record[bad]}, where ${name} has 0 to ${labels[bad] - 1}`,
    );
  });
}

/** The images come out with their channels last. */
export function decodeCifar(
  set: CifarSet,
  training: readonly CifarFile[],
  test?: CifarFile,
): Omit<Labelled, 'notes'> {
  const tested = test ? recordsOf(test, set) : [];
  const records = [...training.flatMap((file) => recordsOf(file, set)), ...tested];
  const values = new Uint8Array(records.length * features);
  let at = 0;
  for (const record of records) {
    const planes = record.subarray(-features);
    for (let pixel = 0; pixel < side * side; pixel++)
      for (let channel = 0; channel < channels; channel++)
        values[at++] = planes[channel * side * side + pixel];
  }
  const classes = records.map((record) => String(record[set.labels.length - 1]));
  return {
    values,
    features,
    image: [side, side, channels],
    ...numberClasses(classes, set.name),
    origin: `the labels of ${set.name}`,
    testCount: tested.length,
  };
}
