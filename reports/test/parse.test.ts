import { compare } from '@lowbit/reports';
import { parseResults } from '@lowbit/reports/parse';
import { resultsJsonSchema } from '@lowbit/reports/schema';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { z } from 'zod';

/** Every field of the first release. Never edit it: it stands for the files that users have kept. */
const versionOne = readFileSync(new URL('version-1.json', import.meta.url), 'utf8');
const parse = (value: unknown) => parseResults(JSON.stringify(value), 'a.json');

test('a version 1 file loads with nothing lost, and meets the shipped JSON Schema', () => {
  expect(parseResults(versionOne, 'a.json')).toEqual(JSON.parse(versionOne));
  const shipped = readFileSync(
    new URL('../../dist/assets/results.schema.json', import.meta.url),
    'utf8',
  );
  expect(JSON.parse(shipped)).toEqual(resultsJsonSchema());
  expect(z.fromJSONSchema(JSON.parse(shipped)).safeParse(JSON.parse(versionOne)).success).toBe(
    true,
  );
});

test('a minimal file with unknown fields loads, and its zero time is no timing', () => {
  const row = {
    workload: 'a/b',
    backend: 'wasm',
    status: 'ok',
    samplesNs: [[]],
    medianNs: 0,
    later: 1,
  };
  const results = parse({ schema: 1, machine: {}, results: [row], later: true });
  const { machines, rows } = compare([{ name: 'a.json', results }]);
  expect(machines[0].label).toBe('Unnamed machine');
  expect(rows[0]).toMatchObject({ threads: 1, deviceKind: 'hardware', medianNs: undefined });
});

test('a file cut at any place is called truncated', () => {
  for (let length = 1; length < versionOne.trimEnd().length; length++) {
    expect(() => parseResults(versionOne.slice(0, length), 'a.json')).toThrow(
      /^a\.json: .*truncated/,
    );
  }
});

test.each([
  ['', 'the file is empty'],
  ['name,time\n', 'it is not JSON'],
  ['{"schema": 1,, "machine": {}}', 'not valid JSON'],
  ['null', 'not a lowbit results file'],
  ['{"benchmarks": []}', 'not a lowbit results file'],
  ['{"schema": 2}', 'schema 2 is newer'],
  [
    '{"schema":1,"machine":{},"results":[{"workload":"a/b","backend":"c","status":"ok","medianNs":-1}]}',
    'results[0].medianNs',
  ],
  [
    '{"schema":1,"machine":{},"results":[],"run":{"shard":{"index":3,"count":2}}}',
    'no shard 3 of 2',
  ],
  [
    `{"schema":1,"results":[],"machine":{"cpu":${'['.repeat(1e5)}${']'.repeat(1e5)}}}`,
    'machine.cpu',
  ],
])('bad file %# is refused with its name and the cause', (text, cause) => {
  expect(() => parseResults(text, 'a.json')).toThrow(/^a\.json: /);
  expect(() => parseResults(text, 'a.json')).toThrow(cause);
});
