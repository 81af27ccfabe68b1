// The entry point of a `BrowserWorker`'s Web Worker, which stands in for a process.
import type { Case } from '@lowbit/benchmarks/plan';
import {
  type Answer,
  failureOf,
  type Message,
  type Outcome,
  type WorkerSetup,
} from '@lowbit/benchmarks/workers/protocol';
import { deviceTarget } from '@lowbit/benchmarks/workers/routes';
import { WorkerServer } from '@lowbit/benchmarks/workers/server';
import type { Inputs, Workload } from '@lowbit/benchmarks/workload';
import { builtinWorkloads } from '@lowbit/benchmarks/workloads/index';
import { runConformance } from '@lowbit/conformance';
import type { Device } from '@lowbit/core';
import { decodeSafetensors } from '@lowbit/io/safetensors';
import { openDevice } from '@lowbit/select/browser';
import { checkRoom } from './room.ts';
import { inputsPath } from './shared.ts';

const post = (answer: Answer) => postMessage(answer);

async function readInputs({ name, inputs }: Workload, path: string): Promise<Inputs> {
  const response = await fetch(new URL(`../${inputsPath(name, path)}`, import.meta.url));
  if (!response.ok) throw new Error(await response.text());
  const file = decodeSafetensors(new Uint8Array(await response.arrayBuffer()));
  return Object.fromEntries(Object.keys(inputs).map((input) => [input, file.tensor(input)]));
}

type Handlers = Record<string, (...args: never[]) => Promise<Outcome>>;

function serve({ backend, threads }: WorkerSetup): Handlers {
  let opening: Promise<Device> | undefined;
  const device = () => (opening ??= openDevice(backend, { threads }));
  const server = new WorkerServer({
    open: async () => deviceTarget(await device()),
    workloads: builtinWorkloads,
    readInputs,
  });
  return {
    open: server.open.bind(server),
    prepare: server.prepare.bind(server),
    sample: server.sample.bind(server),
    fits: async (item: Case) => (await checkRoom(await device(), item), { status: 'ok' }),
    verify: async (pattern: string) => ({
      status: 'ok',
      ...(await runConformance(await device(), {
        filter: new RegExp(pattern),
        onResult: ({ name }, done, total) => post({ progress: { name, done, total } }),
      })),
    }),
  };
}

let handlers: Handlers | undefined;

onmessage = async ({ data: { setup, request, args } }: MessageEvent<Message>) => {
  handlers ??= serve(setup);
  const handle = handlers[request] as (...args: unknown[]) => Promise<Outcome>;
  post({ reply: await handle(...args).catch(failureOf) });
};
