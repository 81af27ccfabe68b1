// The process that runs one job of `lowbit advise`.
import { loadConfig } from '@lowbit/benchmarks/config';
import { LowbitError, messageOf } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { jobsOf } from '@lowbit/tasks/advise/jobs';
import type { Message, Order } from './in-child.ts';

const send = (message: Message) => process.send?.(message);

async function work({ backend, threads, name, args }: Order): Promise<unknown> {
  const jobs = jobsOf(
    async () => openDevice((await loadConfig()).backends[backend] ?? backend, { threads }),
    (progress) => send({ progress }),
  );
  return (jobs[name] as (...args: unknown[]) => Promise<unknown>)(...args);
}

process.on('disconnect', () => process.exit());
process.once('message', (order: Order) => {
  work(order).then(
    (result) => send({ result }),
    (error: unknown) =>
      send({
        code: error instanceof LowbitError ? error.code : 'device-failure',
        reason: messageOf(error),
      }),
  );
});
