import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { parseTable as parseSource } from '../src/csv.ts';
import { oneHotRow, imputeMeans } from '../src/encoded-features.ts';
import { openTable } from '../src/table-head.ts';
import { valueOf } from '../src/table-survey.ts';
import { decodeBlocks, decodeText, sourceOf } from '../src/text.ts';

const parseTable = (text: string, label?: string) => parseSource(sourceOf(text, 't.csv'), label);
const linesOf = (header: string, row: (index: number) => string, count = 12) =>
  [header, ...Array.from({ length: count }, (_, index) => row(index))].join('\n');

describe('tables', () => {
  const plain = 'a,b,kind\n1.5,-2,big cat\n0.25,3000,ant\n4,1e-1,big cat\n';
  const expected = {
    values: new Float32Array([1.5, -2, 0.25, 3000, 4, 0.1]),
    labels: new Int32Array([1, 0, 1]),
    classes: ['ant', 'big cat'],
  };

  it.each(
    Object.entries({
      plain,
      'no header': plain.slice(plain.indexOf('\n') + 1),
      tabs: plain.replaceAll(',', '\t'),
      'semicolons and decimal commas': plain.replaceAll(',', ';').replaceAll('.', ','),
      'quoted decimal commas': plain.replace(/(\d)\.(\d+)/g, '"$1,$2"'),
      'grouped digits': plain.replace('3000', '"3,000.0"'),
      'a title, a comment and empty rows': `Animals, 2024\n\n# by hand\n${plain.replace('ant\n', 'ant\n,,\n')}\n`,
      "Excel's separator line": `sep=;\n${plain.replaceAll(',', ';')}`,
      'spaces and trailing separators': plain.replaceAll(',', ' , ').replaceAll('\n', ',\n'),
      "pandas's index": ',a,b,kind\n0,1.5,-2,big cat\n1,0.25,3000,ant\n2,4,0.1,big cat',
      "R's row names":
        '"a" "b" "kind"\n"7" 1.5 -2 "big cat"\n"2" 0.25 3000 "ant"\n"5" 4 0.1 "big cat"',
      'an index that was saved twice':
        'Unnamed: 0,a,b,kind,row_id\n0,1.5,-2,big cat,8\n1,0.25,3000,ant,3\n2,4,0.1,big cat,5',
      'a row of units': plain.replace('\n', '\nkg,-,-\n'),
      'amounts and shares': plain.replace('-2', '($2.00)').replace('0.25', '25%'),
      'the header again': plain.replace('ant\n', 'ant\na,b,kind\n'),
      'labels first': 'big cat,1.5,-2\nant,0.25,3000\nbig cat,4,0.1',
    }),
  )('%s', (_, text) => {
    expect(parseTable(text)).toMatchObject(expected);
  });

  it('finds numeric labels by name, by number, or last', () => {
    const classesOf = (text: string, label?: string) => parseTable(text, label).classes;
    expect(classesOf('Label,x\n10,1\n9.0,2')).toEqual(['9', '10']);
    expect(classesOf('a,b\n10,1\n9,2')).toEqual(['1', '2']);
    for (const label of ['a', '1']) expect(classesOf('a,b\n10,1\n9,2', label)).toEqual(['9', '10']);
  });

  it('takes a label and a square of bytes for an image', () => {
    const rows = [3, 5].map((label) => [label, ...new Array<number>(100).fill(255)].join());
    expect(parseTable(rows.join('\n'))).toMatchObject({
      image: [10, 10, 1],
      classes: ['3', '5'],
    });
  });

  it.each([
    [plain.replace('3000', '3 kg'), 't.csv, line 3: column "b" is "3 kg", which is not a number'],
    [plain.replace('3000', 'inf'), 'line 3: column "b" is "inf"'],
    [plain.replace('0.25', '#DIV/0!'), `line 3: column "a" is "#DIV/0!", a spreadsheet's error`],
    [plain.replace('3000', '1e39'), 'too large for f32'],
    [plain.replace('4,', ''), 'line 4: the row has 2 values, but the table 3 columns'],
    [plain.replace('ant', 'ant, red'), 'line 3: the row has 4 values'],
    [plain.replace('ant', '"ant'), 'line 3: a quote is opened and not closed'],
    ['1,x,3\n1,2,3\n4,5,6', 'line 1: column 2 is "x"'],
    ['a,b\n1,0.5', 'is a fraction, not a class'],
    ['label,label,a\n1,2,3', 'columns 1, 2 are all named "label"'],
    ['a\tb\n1,234\t1\n2,500\t2', 'may mark decimals or thousands'],
    ['id,label\n1,a\n2,b', 'no column of features; left out: column "id"'],
    ['a,b,kind\n', 'a header but no rows'],
    ['', 'it is empty'],
  ])('refuses %j', (text, reason) => {
    expect(() => parseTable(text)).toThrow(reason);
  });
});

describe('what is not a plain number', () => {
  it.each(['NA', '', '?', '#N/A', 'nan', 'None', '-'])('a first row of %j is data', (none) => {
    const rows = `0,${none},${none},${none}\n1,1,2,3\n0,3,4,5`;
    for (const [text, label] of [[`label,a,b,c\n${rows}`], [rows, '1']]) {
      const { values, labels, notes } = parseTable(text, label);
      expect([...labels]).toEqual([0, 1, 0]);
      expect(notes).toEqual([expect.stringContaining("filled with the column's mean")]);
      imputeMeans(values as Float32Array, 3, [0, 1]);
      expect([...values]).toEqual([1, 2, 3, 1, 2, 3, 3, 4, 5]);
    }
  });

  it('text is encoded, and names and rows with no label are left out', () => {
    const row = (i: number) =>
      `"Doe, J${i}",${['S', 'C', ''][i % 3]},${i}.5,${['2', '5more'][i % 2]},${i === 11 ? '' : i % 2}`;
    const {
      values,
      categories = [],
      labels,
      notes,
    } = parseTable(linesOf('name,port,fare,doors,label', row));
    expect([categories, labels.length]).toEqual([[2, 0, 2], 11]);
    const inputs = new Float32Array(15);
    for (const i of [0, 1, 2]) oneHotRow(values.subarray(3 * i), categories, inputs, 5 * i);
    expect([...inputs]).toEqual([0, 1, 0.5, 1, 0, 1, 0, 1.5, 0, 1, 0, 0, 2.5, 1, 0]);
    expect(notes).toEqual([
      'Left out: column "name" (text with too many different values, such as "Doe, J0")',
      'Text, with a feature for each value: column "port" (2), column "doors" (2)',
      'Left out for want of a label: 1 row, from line 13',
    ]);
  });

  it.each(['', '"",x,label', 'x,label', 'X,x,label', 'PassengerId,x,label', 'index,x,label'])(
    'row numbers under %j are no feature',
    (header) => {
      const { values, notes } = parseTable(
        linesOf(header, (i) => `${i + 1},0.5,${i < 6 ? 'a' : 'b'}`),
      );
      expect([...values]).toEqual(Array(12).fill(0.5));
      expect(notes).toEqual([expect.stringContaining('names the rows')]);
    },
  );

  it.each([
    ['timestamps', (i: number) => String(1_700_000_000 + i), 1],
    ['dates', (i: number) => `2024-03-01 10:00:${10 + i}`, 1],
    ['coordinates', (i: number) => String(48 + i * 2 ** -22), 2 ** -22],
    ['tiny numbers', (i: number) => `${i}e-50`, Math.fround(1 / 11)],
  ])('%s keep their differences', (_, cell, step) => {
    const { values, notes } = parseTable(linesOf('t,label', (i) => `${cell(i)},${i % 2}`));
    expect([values[0], values[1], notes.length > 0]).toEqual([0, step, true]);
  });

  it.each([
    [',', 'Action|Comedy'],
    [',', 'Action;Comedy'],
    [',', 'Room 101'],
    [';', 'Action,Comedy'],
    ['\t', 'a, b; c|d 1 2'],
    ['|', 'Doe, J'],
  ])('%j separates a table whose labels are like %j', (separator, label) => {
    for (const header of ['', ['a', 'b', 'genre'].join(separator)]) {
      const text = linesOf(header, (i) => [i / 2, 7, `${label}${i % 2}`].join(separator));
      expect(parseTable(text)).toMatchObject({ features: 2, classes: [`${label}0`, `${label}1`] });
    }
  });

  it.each([
    [
      "NumPy's comment",
      '# label,a,b',
      (i: number) => `${i % 2},${i % 3},${i % 5}`,
      'column "label"',
    ],
    ['years', 'region,2019,2020,2021', (i: number) => `${'ns'[i % 2]},3.5,1,2`, 'column "region"'],
    [
      'words over words',
      'cap,odor,edible',
      (i: number) => `${'xy'[i % 2]},${'abc'[i % 3]},${'ep'[i % 2]}`,
      'column "edible"',
    ],
    [
      'none, over words',
      '',
      (i: number) => `${'xy'[i % 2]},${'abc'[i % 3]},${'ep'[i % 2]}`,
      'column 3',
    ],
  ])('a header of %s', (_, header, row, origin) => {
    const table = parseTable(linesOf(header, row));
    expect([table.origin, table.labels.length, table.classes.length]).toEqual([origin, 12, 2]);
  });

  it('of several columns of text, the labels are at an end, and are no years', () => {
    const row = (i: number) => `${'ab'[i % 2]},${'xyz'[i % 3]},${2007 + (i % 3)}`;
    expect(parseTable(linesOf('species,island,year', row)).origin).toBe('column "species"');
  });

  it('points out a guess, and spellings of one class', () => {
    const { notes } = parseTable('a,b,c\nx,1,Cat\ny,2,cat\nx,3,dog');
    expect(notes.join()).toMatch(/guessed to be column "c".*"Cat" and "cat"/);
  });
});

it('blocks of any size give the text of the whole file, in whole lines', () => {
  const texts = fc.string({ unit: fc.constantFrom('a', 'é', '😀', '\r', '\n') });
  const encodings = fc.constantFrom('utf8', 'utf16le');
  fc.assert(
    fc.property(texts, encodings, fc.integer({ min: 2, max: 7 }), (text, encoding, size) => {
      const bytes = Buffer.from(`\ufeff${text}`, encoding);
      const blocks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, block) =>
        bytes.subarray(block * size, (block + 1) * size),
      );
      const pieces = [...decodeBlocks(blocks, 'f')];
      expect(pieces.join('')).toBe(decodeText(bytes, 'f'));
      expect(pieces.slice(0, -1).every((piece) => piece.endsWith('\n'))).toBe(true);
    }),
    { seed: 1, numRuns: 200 },
  );
});

it('a number in a cell is what JavaScript makes of it', () => {
  const cells = fc.stringMatching(/^-?[0-9]{1,10}(\.[0-9]{1,9})?$/);
  const table = openTable(sourceOf('0.5,1', 't.csv'), []);
  const property = fc.property(cells, (cell) => Object.is(valueOf(cell, table), Number(cell)));
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
