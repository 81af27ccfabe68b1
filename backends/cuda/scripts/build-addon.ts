import { buildCuda } from '../src/build.ts';

console.log(`The CUDA addon is at ${await buildCuda()}`);
