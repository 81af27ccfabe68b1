// Prints the conformance report of the cuda backend as JSON. An argument filters the cases.
import { runConformance } from '@lowbit/conformance';
import { Device } from '@lowbit/core';
import { cuda } from '../src/index.ts';

const device = await Device.open(cuda);
console.log(
  JSON.stringify(await runConformance(device, { filter: new RegExp(process.argv[2] ?? '') })),
);
await device.close();
