// Prints the major version of the NVRTC that is found. A process that has loaded none must ask.
import { loadAddon } from '../../src/addon.ts';
import { findNvrtc } from '../../src/nvrtc.ts';

const [addon, generation] = process.argv.slice(2);
console.log((await findNvrtc(loadAddon(addon), 90, Number(generation))).major);
