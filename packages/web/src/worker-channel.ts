import type { Outcome } from '@lowbit/benchmarks/contestant';
import type { Answer, Channel } from './protocol.ts';

/** Starts a worker. Its script lies beside the bundle that holds this code. */
export function workerChannel(): Channel {
  const worker = new Worker(new URL('./worker.js', import.meta.url), { type: 'module' });
  return {
    send: (message, onProgress) =>
      new Promise<Outcome>((resolve) => {
        worker.onmessage = ({ data }: MessageEvent<Answer>) =>
          'reply' in data ? resolve(data.reply) : onProgress?.(data.progress);
        worker.onerror = ({ message }) =>
          resolve({
            status: 'error',
            reason: `its worker failed: ${message ?? 'it did not load'}`,
          });
        worker.postMessage(message);
      }),
    close: () => worker.terminate(),
  };
}
