import { expect, test } from 'vitest';
import { sweepOf } from '../src/page/sweep.ts';

test("the page's parameters lose no value", () => {
  expect(sweepOf(' ')).toEqual({});
  expect(sweepOf('m=1, 2 causal = true m=2,3')).toEqual({ m: ['1', '2', '3'], causal: ['true'] });
  expect(sweepOf('m=128, n=64,32,k = 8; m=48')).toEqual({
    m: ['128', '48'],
    n: ['64', '32'],
    k: ['8'],
  });
});

test.each(['m', 'm=', 'm=1,', 'm= n=2', '=1'])('the parameter %j is refused', (text) => {
  expect(() => sweepOf(text)).toThrow('is written like m=256');
});
