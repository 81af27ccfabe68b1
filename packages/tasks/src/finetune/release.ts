import type { Device } from '@lowbit/core';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

let collectGarbage: (() => void) | undefined;

/**
 * Gives back what one phase of a run has left behind, so that the next does not come on top of it: the
 * device's idle buffers, and the tokenizer and file buffers that V8 would keep through a whole run.
 */
export function releaseMemory(device: Device): void {
  device.trim();
  if (!collectGarbage) {
    setFlagsFromString('--expose-gc');
    collectGarbage = runInNewContext('gc') as () => void;
  }
  collectGarbage();
}
