import type { Answer, Channel, Outcome } from '@lowbit/benchmarks/workers/protocol';

/** Starts a Web Worker. Its script lies beside the bundle that holds this code. */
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
