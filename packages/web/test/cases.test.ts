import { familyOf, suiteNames } from '@lowbit/benchmarks/workload';
import { builtinWorkloads } from '@lowbit/benchmarks/workloads/index';
import { expect, test } from 'vitest';
import { chosenCases, exampleParameters } from '../src/page/cases.ts';

const families = [...new Set(builtinWorkloads.map(({ name }) => familyOf(name)))];

test.each([families, ...families.map((family) => [family])].map((chosen) => [chosen]))(
  'the example for %j is accepted',
  (chosen) => {
    for (const suite of suiteNames) {
      const form = new FormData();
      form.set('suite', suite);
      for (const family of chosen) form.append('family', family);
      const example = exampleParameters(form);
      expect(example).toMatch(/^\w+=\d+,\d+$/);
      expect(chosenCases(form, example)).not.toEqual([]);
    }
  },
);
