// The child process of a `Side`: one backend or peer, answering one request at a time.
import { type Device, dispose, type KernelSpec, LowbitError } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { setTimeout as sleep } from 'node:timers/promises';
import { builtinCatalog, loadConfig } from './config.ts';
import { type Contender, deviceContender } from './contender.ts';
import { type Checked, failureOf, type Outcome } from './contestant.ts';
import { type PlanRequest, planSide, type SidePlan } from './gate/side-plan.ts';
import { attempt, LocalSide } from './local-side.ts';
import { peers } from './peers/index.ts';
import type { Case } from './plan.ts';
import type { WorkerSetup } from './side.ts';

const { backend, threads, config } = JSON.parse(process.argv[2]) as WorkerSetup;
const catalog = config ? await loadConfig(config) : builtinCatalog;

async function openContender(): Promise<Contender> {
  const peer = peers.find(({ name }) => name === backend);
  if (peer) return peer.open(threads ?? 1);
  return deviceContender(await openDevice(catalog.backends[backend] ?? backend, { threads }));
}

const side = new LocalSide({
  open: openContender,
  workloads: catalog.workloads,
  readInputs: async (workload, path) =>
    (await import('./input-file.ts')).readInputFile(workload, path),
  // The process is started without WebAssembly's baseline compiler, so only JavaScript needs warming.
  sampling: { warmUpMs: 8, batchMs: 1 },
});

function onDevice<Success>(
  work: (device: Device) => Success | Promise<Success>,
): Promise<Outcome<Success>> {
  return attempt<Success>(async () => {
    const { device } = await side.contender();
    if (!device) throw new LowbitError('unsupported', `${backend} is not a backend`);
    return { status: 'ok', ...(await work(device)) };
  });
}

/** Thread pools spin for a while after their work, which would slow whoever is timed next. */
async function untilIdle(): Promise<void> {
  const windowMs = 5;
  for (let waitedMs = 0; waitedMs < 1000; waitedMs += windowMs) {
    const before = process.cpuUsage();
    await sleep(windowMs);
    const { user, system } = process.cpuUsage(before);
    if ((user + system) / 1000 < windowMs / 4) return;
  }
}

// Other builds send these requests too, when the gate compares checkouts: add to them, change none.
const handlers = {
  open: () => side.open(),
  prepare: (item: Case, earlier?: Checked) => side.prepare(item, earlier),
  sample: (item: Case, ms: number) => side.sample(item, ms),
  repeat: (item: Case, count: number) => side.repeat(item, count),
  plan: (request: PlanRequest) =>
    attempt<SidePlan>(async () => ({ status: 'ok', ...planSide(catalog, request) })),
  settle: () => untilIdle().then(() => side.settle()),
  release: () => side.release(),
  hold: (bufferBytes: number[]) =>
    onDevice(async (device) => {
      dispose(bufferBytes.map((bytes) => device.empty([bytes / 4])));
      // A GPU may report a failed allocation only later.
      await device.finish();
      return {};
    }),
  supports: (kernels: KernelSpec[]) =>
    onDevice((device) => {
      for (const kernel of kernels) {
        const support = device.supports(kernel);
        if (!support.ok) throw new LowbitError('unsupported', support.reason);
      }
      return {};
    }),
  verify: () =>
    onDevice(async (device) => {
      const { runConformance } = await import('@lowbit/conformance');
      return runConformance(device, {
        onResult: ({ name }, done, total) => process.send?.({ progress: { name, done, total } }),
      });
    }),
};

export type Handlers = typeof handlers;

process.on('message', ({ request, args }: { request: keyof Handlers; args: unknown[] }) => {
  const handle = handlers[request] as (...args: unknown[]) => Promise<Outcome>;
  void handle(...args)
    .catch(failureOf)
    .then((reply) => process.send?.({ reply }));
});
process.on('disconnect', () => process.exit());
