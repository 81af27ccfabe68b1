// Only the garbage collector can free a WebAssembly memory, and V8 does not count a shared one among
// its reasons to run. An unshared one does count, and takes no pages while it is untouched.

const pageBytes = 2 ** 16;
/** Closed memories may hold this much before `close` waits for the collector. */
const slackBytes = 2 ** 28;
const [pauseMs, maxPauses] = [10, 20];

/** Each lasts as long as its shared memory, so that a minor collection cannot settle the account. */
const ballast = new WeakMap<WebAssembly.Memory, WebAssembly.Memory>();
let uncollectedBytes = 0;
const collected = new FinalizationRegistry<number>((bytes) => (uncollectedBytes -= bytes));

/** Gives the collector a reason to free a shared memory that is no longer used. */
export function urgeCollection(memory: WebAssembly.Memory): void {
  const bytes = memory.buffer.byteLength;
  uncollectedBytes += bytes;
  collected.register(memory, bytes);
  const pages = Math.min(bytes, slackBytes) / pageBytes;
  try {
    ballast.set(memory, new WebAssembly.Memory({ initial: pages, maximum: pages }));
  } catch {
    // An allocation that fails has run the collector too.
  }
}

/**
 * Lets a collection finish, if much is waiting for one. On Node 24 closed memories outlive every
 * collection that overlaps the work of the next device.
 */
export async function awaitCollection(): Promise<void> {
  for (let pause = 0; pause < maxPauses && uncollectedBytes > slackBytes; pause++) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}
