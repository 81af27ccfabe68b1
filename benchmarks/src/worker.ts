// The entry point of a `ProcessWorker`'s process. It serves one target, one request at a time.
// The gate of every build looks for this file, and for its bundle, by name.
import { type Device, dispose, type KernelSpec, LowbitError } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { setTimeout as sleep } from 'node:timers/promises';
import { builtinCatalog, loadConfig } from './config.ts';
import { type PlanRequest, planBuild, type BuildPlan } from './gate/build-plan.ts';
import { peers } from './peers/index.ts';
import type { Case } from './plan.ts';
import { functionBackend, openFunctions } from './user/plain-functions.ts';
import { type Checked, failureOf, type Outcome, type WorkerSetup } from './workers/protocol.ts';
import { type OpenTarget, deviceTarget } from './workers/routes.ts';
import { attempt, WorkerServer } from './workers/server.ts';

const { backend, threads, config } = JSON.parse(process.argv[2]) as WorkerSetup;
const catalog = config ? await loadConfig(config) : builtinCatalog;

async function openTarget(): Promise<OpenTarget> {
  const peer = peers.find(({ name }) => name === backend);
  if (peer) return peer.open(threads ?? 1);
  if (backend === functionBackend && !catalog.backends[backend]) return openFunctions(catalog);
  return deviceTarget(await openDevice(catalog.backends[backend] ?? backend, { threads }));
}

const server = new WorkerServer({
  open: openTarget,
  workloads: catalog.workloads,
  readInputs: async (workload, path) =>
    (await import('./user/input-file.ts')).readInputFile(workload, path),
  // The process is started without WebAssembly's baseline compiler, so only JavaScript needs warming.
  sampling: { warmUpMs: 8, batchMs: 1 },
});

function onDevice<Success>(
  work: (device: Device) => Success | Promise<Success>,
): Promise<Outcome<Success>> {
  return attempt<Success>(async () => {
    const { device } = await server.target();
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
  open: () => server.open(),
  prepare: (item: Case, earlier?: Checked) => server.prepare(item, earlier),
  sample: (item: Case, ms: number) => server.sample(item, ms),
  repeat: (item: Case, count: number) => server.repeat(item, count),
  plan: (request: PlanRequest) =>
    attempt<BuildPlan>(async () => ({ status: 'ok', ...planBuild(catalog, request) })),
  settle: () => untilIdle().then(() => server.settle()),
  release: () => server.release(),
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
