// Runs a sample of each op's specs on tensors of exactly their size. Conformance puts guard
// regions around its operands, and a sanitizer cannot see a read that stays inside those.
import { allCases } from '@lowbit/conformance/ops/index';
import { ofEachOp } from '@lowbit/conformance/sample';
import { Device, operandsOf } from '@lowbit/core';
import { cuda } from '../../src/index.ts';

const specsPerOp = 64;
const filter = new RegExp(process.argv[2] ?? '');
const cases = allCases().filter(({ name }) => filter.test(name));
const bySpec = new Map(cases.map((testCase) => [JSON.stringify(testCase.spec), testCase]));
const sample = ofEachOp([...bySpec.values()], specsPerOp);
const device = await Device.open(cuda);
for (const { spec, scalars } of sample) {
  device.scope(() => {
    const tensors = Object.entries(operandsOf(spec)).map(
      ([name, { length, dtype }]) => [name, device.zeros([length], dtype)] as const,
    );
    device.run(spec, Object.fromEntries(tensors), scalars);
  });
  await device.finish();
}
await device.close();
console.log(`${sample.length} specs ran`);
