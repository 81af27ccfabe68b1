import { byteLengthOf, elementCount } from '@lowbit/core';
import fc from 'fast-check';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { cifarSets, decodeCifar } from '../src/cifar.ts';
import { parseTable } from '../src/csv.ts';
import { type GraphData, parseGraph } from '../src/graph-data.ts';
import { decodeIdx } from '../src/idx.ts';
import { decodeSafetensors, safetensorsParts } from '../src/safetensors.ts';
import { decodeText, sourceOf } from '../src/text.ts';
import { damagedBytes, damagedJson, damagedText, fuzz } from './fuzz.ts';

test('safetensors', async () => {
  const [head, ...data] = safetensorsParts(
    {
      a: { dtype: 'f32', shape: [2, 3], bytes: new Uint8Array(24) },
      b: { dtype: 'bf16', shape: [], bytes: new Uint8Array(2) },
      c: { dtype: 'i8', shape: [0, 5], bytes: new Uint8Array() },
    },
    { format: 'pt' },
  );
  function withHeader(json: string): Uint8Array {
    const length = Buffer.alloc(8);
    length.writeUInt32LE(Buffer.byteLength(json));
    return Buffer.concat([length, Buffer.from(json), ...data]);
  }
  const header = JSON.parse(Buffer.from(head.subarray(8)).toString()) as object;
  const files = fc.oneof(
    damagedBytes(Buffer.concat([head, ...data])),
    damagedJson(header).map(withHeader),
  );
  function readAll(bytes: Uint8Array) {
    const { entries, tensor } = decodeSafetensors(bytes);
    return [...entries.keys()].map(tensor);
  }
  await fuzz(files, 400, readAll, (tensors) => {
    for (const { dtype, shape, bytes } of tensors)
      expect(bytes.length).toBe(byteLengthOf(dtype, elementCount(shape)));
  });
});

test('gzipped safetensors are named as such', () => {
  const file = gzipSync(Buffer.concat(safetensorsParts({})));
  expect(() => decodeSafetensors(file)).toThrow('compressed with gzip');
});

test('IDX', async () => {
  const sample = (type: number, width: number) =>
    Uint8Array.of(0, 0, type, 2, 0, 0, 0, 2, 0, 0, 0, 3, ...new Uint8Array(6 * width).fill(1));
  const files = fc.oneof(...[sample(8, 1), sample(13, 4), sample(14, 8)].map(damagedBytes));
  await fuzz(
    files,
    300,
    (bytes) => decodeIdx(bytes, 'a.idx'),
    ({ shape, values }) => {
      expect(values.length).toBe(elementCount(shape));
      expect(values.every(Number.isFinite)).toBe(true);
    },
  );
});

test('CIFAR', async () => {
  await fuzz(
    damagedBytes(new Uint8Array(2 * 3074).fill(3)),
    100,
    (bytes) => decodeCifar(cifarSets[1], [{ path: 'train.bin', bytes }]),
    ({ values, labels, classes }) => {
      expect(values.length).toBe(3072 * labels.length);
      expect(labels.every((label) => Number(classes[label]) < 100)).toBe(true);
    },
  );
});

const table = 'x,y,label\n1.5,2,cat\n-3,4e1,dog\n"5",6,cat\n7,8,dog\n';

test('tables', async () => {
  const files = fc.oneof(
    damagedText(table).map((text) => Buffer.from(text)),
    damagedBytes(Buffer.from(table, 'utf16le')),
  );
  await fuzz(
    files,
    150,
    (bytes) => parseTable(sourceOf(decodeText(bytes, 'a.csv'), 'a.csv')),
    ({ values, features, labels, classes }) => {
      expect(values.length).toBe(features * labels.length);
      expect(values.some((value) => Math.abs(value) === Infinity)).toBe(false);
      expect(labels.every((label) => label in classes)).toBe(true);
    },
  );
});

const banner = '%%MatrixMarket matrix coordinate';
const edgeList = 'source,target\n0,1\n1,2\n2,3\n';
const adjacency = `${banner} pattern symmetric\n4 4 2\n2 1\n4 3\n`;
const nodeLabels = 'id,label,split\n0,a,train\n1,b,train\n2,a,val\n3,b,test\n';
const featureMatrix = `${banner} real general\n4 8 2\n1 1 0.5\n4 2 -1\n`;
const featureRows = 'id,a,b\n0,1,x\n1,,y\n2,3,x\n3,4,y\n';
const featureEntries = 'node,feature_id,value\n0,1,2\n0,2,1\n3,0,5\n';

const graphOf = (edges: string, labels: string, features?: string) =>
  parseGraph({
    edges: sourceOf(edges, 'edges'),
    labels: sourceOf(labels, 'labels'),
    features: features === undefined ? undefined : sourceOf(features, 'features'),
  });

function expectWhole({ nodes, ids, sources, targets, features, labels, classes }: GraphData): void {
  expect([ids.length, labels.length, features?.rows ?? nodes]).toEqual([nodes, nodes, nodes]);
  expect([...sources, ...targets].every((node) => node in ids)).toBe(true);
  expect(labels.every((label) => label === -1 || label in classes)).toBe(true);
  expect(features?.values.every(Number.isFinite) ?? true).toBe(true);
}

test('graphs', async () => {
  const edges = fc.constantFrom(edgeList, adjacency, '0,1,2,3\n1,2,3,0\n', '0 1 0 0\n'.repeat(4));
  const [labels, features] = [fc.constant(nodeLabels), fc.constantFrom(featureMatrix, undefined)];
  const files = fc.oneof(
    fc.tuple(edges.chain(damagedText), labels, features),
    fc.tuple(edges, damagedText(nodeLabels), features),
    fc.tuple(
      edges,
      labels,
      fc.constantFrom(featureMatrix, featureRows, featureEntries).chain(damagedText),
    ),
  );
  await fuzz(files, 250, (texts) => graphOf(...texts), expectWhole);
});

test.each([
  [edgeList, `${banner} real general\n4 100000000 0\n`, 'too large for so short a file'],
  [`${banner} pattern general\n8000000 8000000 1\n1 2\n`, undefined, 'too many for so few edges'],
  [edgeList, `${banner} real general\n4 1 2\n1 1 3e38\n1 1 3e38\n`, 'add up past the range of f32'],
])('sizes and sums that a short file cannot hold are refused (%#)', (edges, features, reason) => {
  expect(() => graphOf(edges, nodeLabels, features)).toThrow(reason);
});

// A pattern that backtracks would need many minutes for one of these.
test.each(['0', '1'])('a cell of a million %ss and a letter is refused', (digit) => {
  const cell = `${digit.repeat(1e6)}x`;
  for (const parse of [
    () => parseTable(sourceOf(table.replace('7', cell), 'a.csv')),
    () => graphOf(`${edgeList}3,${cell}\n`, nodeLabels),
    () => graphOf(edgeList, nodeLabels, featureMatrix.replace('0.5', cell)),
  ]) {
    expect(parse).toThrow(expect.objectContaining({ code: 'bad-input' }));
  }
});
