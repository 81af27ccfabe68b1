// Runs the conformance cases whose names match a pattern, and prints those that do not pass.
import { runConformance } from '@lowbit/conformance';
import { Device } from '@lowbit/core';
import { cuda } from '../../src/index.ts';

const device = await Device.open(cuda);
const { passed, results } = await runConformance(device, { filter: new RegExp(process.argv[2]) });
await device.close();
const faults = results.filter(({ status }) => status !== 'passed');
console.log(JSON.stringify({ variant: device.info.variant, passed, faults }));
