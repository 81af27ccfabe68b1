export { maxCallLength } from './call.ts';
export { CpuDriver, type Engine } from './driver.ts';
export { defaultThreads, processorName } from './machine.ts';
export { hashSources } from './source-hash.ts';
