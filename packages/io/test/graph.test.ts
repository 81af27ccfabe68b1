import { LowbitError } from '@lowbit/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseGraph } from '../src/graph-data.ts';
import { parseMatrixMarket } from '../src/matrix-market.ts';
import { sourceOf } from '../src/text.ts';

const clean = {
  edges: 'source,target\n0,1\n1,2\n',
  labels: 'node,label,split\n0,1,train\n1,0,val\n2,1,test\n3,-1,none\n',
  features: '%%MatrixMarket matrix coordinate real general\n% note\n4 2 2\n1 1 0.5\n4 2 2\n',
};

function parse(changes: Partial<typeof clean>) {
  const texts = { ...clean, ...changes };
  const named = (file: keyof typeof clean) => sourceOf(texts[file], file);
  return parseGraph({
    edges: named('edges'),
    labels: named('labels'),
    features: texts.features ? named('features') : undefined,
  });
}

const expected = {
  nodes: 4,
  sources: Int32Array.of(0, 1),
  targets: Int32Array.of(1, 2),
  labels: Int32Array.of(1, 0, 1, -1),
  splits: { train: Int32Array.of(0), val: Int32Array.of(1), test: Int32Array.of(2) },
};

test('separators, comments, headers, quotes and kinds of id change nothing', () => {
  const ids = fc.constantFrom(
    ['0', '1', '2', '3'],
    ['1', '2', '3', '4'],
    ['0.0', '1.0', '2.0', '3.0'],
    ['p7', 'é', 'b', 'a'],
    ['900', '31', '77', '5'],
  );
  const styles = [
    fc.constantFrom(',', ';', '\t', ' ', '|', ', '),
    fc.constantFrom('', '# a, b\n', '% c\n\n', '// d\n'),
    fc.boolean(),
    fc.constantFrom('', '"'),
  ] as const;
  const property = fc.property(
    ids,
    ...styles,
    ([a, b, c, d], separator, comment, header, quote) => {
      const text = (rows: string[][]) =>
        rows
          .slice(header ? 0 : 1)
          .map((row) => comment + row.map((cell) => quote + cell + quote).join(separator))
          .join('\n');
      const edges = text([
        ['From', 'To', 'weight'],
        [a, b, '1.5'],
        [b, c, '2'],
      ]);
      const labels = text([
        ['id', 'class', 'split'],
        [a, '1', 'Train'],
        [b, '0', 'valid'],
        [c, '1', 'test'],
        [d, 'NA', 'none'],
      ]);
      expect(parse({ edges, labels })).toMatchObject(expected);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test.each([
  { edges: ',a,b\n0,0,1\n1,1,2\n' },
  { edges: 'weight,target,source\n5,1,0\n5,2,1\n' },
  { edges: '%%MatrixMarket matrix coordinate pattern general\n4 4 2\n1 2\n2 3\n' },
  { labels: 'split,label,node\ntest,1,2\ntrain,1,0\nval,0,1\n' },
  { features: '' },
  { labels: clean.labels.replace('-1', '#N/A') },
])('reads %j', (changes) => expect(parse(changes)).toMatchObject(expected));

test.each([
  [{ edges: '# c\n0,1\n1,9\n' }, 'edges, line 3: there is no node "9"'],
  [{ edges: '0,1\n0,2\n\n2\n' }, 'edges, line 4: an edge needs two nodes'],
  [{ edges: '0,1\n#N/A,2\n' }, `edges, line 2: "#N/A" is a spreadsheet's error`],
  [{ labels: clean.labels.replace('1,0', '#REF!,0') }, 'labels, line 3: "#REF!" is a spreadsheet'],
  [{ labels: clean.labels.replace('1,0', '1,#DIV/0!') }, 'labels, line 3: "#DIV/0!" is a'],
  [{ labels: 'node,split\n0,train\n1,test\n' }, 'labels, line 1: the header names a split, but no'],
  [{ edges: '' }, 'edges: it has no edges'],
  [
    { labels: `${clean.labels}2,0,test` },
    'labels, line 6: node "2" differs from its row in line 4',
  ],
  [{ labels: clean.labels.replace('val', 'vla') }, 'labels, line 3: the split must be'],
  [
    { labels: clean.labels.replace('3,', '30,') },
    'labels, line 5: node "30" is not one of the 4 rows',
  ],
  [{ labels: '1,0\n2,1\n', edges: '1,2\n' }, 'cannot tell whether ids start at 0 or 1'],
  [
    { features: clean.features.replace('0.5', 'nan') },
    'features, line 4: "nan" is not a finite number',
  ],
  [
    { features: clean.features.replace('4 2 2', '4 2 3') },
    'features, line 5: it ends after 2 of the 3',
  ],
  [{ features: clean.features.replace('4 2 2', '99999 99999 2') }, 'past the limit'],
])('refuses %j', (changes, message) => expect(() => parse(changes)).toThrow(message));

test('dense symmetric matrices are stored by columns', () => {
  const { values } = parseMatrixMarket(
    sourceOf('%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n', 'm'),
  );
  expect([...values]).toEqual([1, 2, 2, 3]);
});

test('a damaged file is read or refused by name', () => {
  const property = fc.property(
    fc.constantFrom('edges', 'labels', 'features'),
    fc.nat(70),
    fc.string({ maxLength: 4 }),
    (file, at, junk) => {
      try {
        parse({ [file]: clean[file].slice(0, at) + junk + clean[file].slice(at + 2) });
      } catch (error) {
        expect(error).toBeInstanceOf(LowbitError);
        expect(String(error)).toMatch(/edges|labels|features/);
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 500 });
});
