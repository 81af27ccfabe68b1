// Launches every conformance case at every level, each on a new device, so that operands and
// workspaces are no larger than was asked for. It is for a memory checker, and prints the count.
import { SeededData } from '@lowbit/conformance/case';
import { allCases } from '@lowbit/conformance/ops/index';
import { byteLengthOf, Device, encodeValues, operandsOf } from '@lowbit/core';
import { loadAddon } from '../src/addon.ts';
import { native } from '../src/index.ts';

let launches = 0;
for (const { name, spec, scalars, inputs } of allCases()) {
  const values = inputs(new SeededData(name));
  const operands = Object.entries(operandsOf(spec)).map(([key, { dtype, length }]) => {
    const bytes =
      key in values && values[key].length === length
        ? encodeValues(dtype, values[key])
        : new Uint8Array(byteLengthOf(dtype, length));
    return { key, dtype, shape: [length], bytes };
  });
  for (const level of loadAddon().levels.split(' ')) {
    process.env.LOWBIT_NATIVE_LEVEL = level;
    const device = await Device.open(native, { threads: 1 });
    const tensors = operands.map((operand) => [operand.key, device.upload(operand)]);
    device.run(spec, Object.fromEntries(tensors), scalars);
    await device.close();
    launches++;
  }
}
console.log(String(launches));
