import { expect, test } from 'vitest';
import { filterOf } from '../src/page/filter.ts';

const rows = ['gemm/f32 m=1 n=8', 'gemm/int8 m=16 n=8', 'attention/f32 dim=1'];

test.each([
  ['', [0, 1, 2]],
  ['m=1', [0]],
  ['M = 16, n=8', [1]],
  ['m=', [0, 1]],
  ['f3', [0, 2]],
  ['int m=1', []],
])('the filter %j keeps the rows %j', (query, kept) => {
  expect(rows.filter(filterOf(query))).toEqual(kept.map((index) => rows[index]));
});
