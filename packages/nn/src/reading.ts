// An async call acts on the state at the call, so it starts all its reads before it awaits one.
import type { Device, Tensor, Values } from '@lowbit/core';

/** Queues `work` and the reading of its result, and frees all that it made. */
export function readNow(device: Device, work: () => Tensor): Promise<Values> {
  return device.scope(() => ({ values: work().read() })).values;
}

/** As `Promise.all`, but of several failures it throws the first in the list, whichever came first. */
export async function allInOrder<const T extends readonly unknown[]>(promises: T) {
  for (const outcome of await Promise.allSettled(promises))
    if (outcome.status === 'rejected') throw outcome.reason;
  return Promise.all(promises);
}
