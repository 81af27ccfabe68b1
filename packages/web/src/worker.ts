// Runs one backend off the page's thread. A fresh worker stands in for a fresh process.
import { deviceContender } from '@lowbit/benchmarks/contender';
import { failureOf, type Outcome } from '@lowbit/benchmarks/contestant';
import { LocalSide } from '@lowbit/benchmarks/local-side';
import type { Inputs, Workload } from '@lowbit/benchmarks/workload';
import { builtinWorkloads } from '@lowbit/benchmarks/workloads/index';
import { runConformance } from '@lowbit/conformance';
import type { Device } from '@lowbit/core';
import { decodeSafetensors } from '@lowbit/io/safetensors';
import { openDevice } from '@lowbit/select/browser';
import { type Answer, inputsPath, type Message, type Requests, type Setup } from './protocol.ts';

const post = (answer: Answer) => postMessage(answer);

async function readInputs({ name, inputs }: Workload): Promise<Inputs> {
  const response = await fetch(new URL(`../${inputsPath(name)}`, import.meta.url));
  if (!response.ok) throw new Error(await response.text());
  const file = decodeSafetensors(new Uint8Array(await response.arrayBuffer()));
  return Object.fromEntries(Object.keys(inputs).map((input) => [input, file.tensor(input)]));
}

function serve({ backend, threads }: Setup): Requests {
  let opening: Promise<Device> | undefined;
  const device = () => (opening ??= openDevice(backend, { threads }));
  const side = new LocalSide({
    open: async () => deviceContender(await device()),
    workloads: builtinWorkloads,
    readInputs,
  });
  return {
    open: () => side.open(),
    prepare: (item, earlier) => side.prepare(item, earlier),
    sample: (item, ms) => side.sample(item, ms),
    verify: async (pattern) => ({
      status: 'ok',
      ...(await runConformance(await device(), {
        filter: new RegExp(pattern),
        onResult: (_, done, total) => post({ progress: done / total }),
      })),
    }),
  };
}

let requests: Requests | undefined;

onmessage = async ({ data: { setup, request, args } }: MessageEvent<Message>) => {
  requests ??= serve(setup);
  const handle = requests[request] as (...args: unknown[]) => Promise<Outcome>;
  post({ reply: await handle(...args).catch(failureOf) });
};
