// Launches the smaller conformance cases, at the levels in turn, each on a new device, so that
// operands and workspaces are no larger than was asked for. It is for a memory checker, under which
// making real inputs is slow, so only indices get them. It prints the count.
import { SeededData } from '@lowbit/conformance/case';
import { allCases } from '@lowbit/conformance/ops/index';
import { Device, operandsOf } from '@lowbit/core';
import { loadAddon } from '../src/addon.ts';
import { native } from '../src/index.ts';

const largestOperand = 20_000;
const levels = loadAddon().levels.split(' ');

let launches = 0;
for (const { name, spec, scalars, inputs } of allCases()) {
  const operands = Object.entries(operandsOf(spec));
  if (operands.some(([, { length }]) => length > largestOperand)) continue;
  process.env.LOWBIT_NATIVE_LEVEL = levels[launches++ % levels.length];
  const device = await Device.open(native, { threads: 1 });
  const tensors = operands.map(([key, { dtype, length, access }]) => [
    key,
    dtype === 'i32' && access === 'read'
      ? device.tensor(inputs(new SeededData(name))[key], [length], dtype)
      : device.zeros([length], dtype),
  ]);
  device.run(spec, Object.fromEntries(tensors), scalars);
  await device.close();
}
console.log(String(launches));
