// Ends with work queued and the device open.
import { cast, Device } from '@lowbit/core';
import { cuda } from '../../src/index.ts';

const device = await Device.open(cuda);
const x = device.tensor([3]);
console.log(String((await cast(x, 'f16').read())[0]));
cast(x, 'bf16');
