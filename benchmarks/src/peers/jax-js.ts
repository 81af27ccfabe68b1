// jax-js on WebGPU, on the adapter that lowbit's own backend takes.
import { type DeviceInfo, LowbitError } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { findGpu } from '@lowbit/select/webgpu';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { mapValues, sum } from '../tensors.ts';
import type { OpenTarget, Route } from '../workers/routes.ts';
import type { Outputs } from '../workload.ts';
import { peerInfo } from './common.ts';
import {
  type Arrays,
  type Jax,
  type JaxArray,
  type Program,
  programsOf,
  type Upload,
} from './jax-js-programs.ts';
import { peerRequire } from './npm-packages.ts';
import { type PassTimer, passTimer } from './pass-timer.ts';

const packageName = '@jax-js/jax';

/** jax-js expects a browser's globals. */
async function provideWebGpu(): Promise<void> {
  if ((globalThis.navigator as Partial<Navigator> | undefined)?.gpu) return;
  const navigator = { gpu: await findGpu(), userAgent: 'Node' };
  Object.defineProperty(globalThis, 'navigator', { value: navigator, configurable: true });
  Object.assign(globalThis, (await import('webgpu')).globals);
}

async function describeAdapter(): Promise<DeviceInfo> {
  const device = await openDevice('webgpu');
  await device.close();
  return device.info;
}

/** jax-js only logs WebGPU's refusals, such as of a buffer that is too large, and goes on. */
async function refusing<Result>(device: GPUDevice, work: () => Promise<Result>): Promise<Result> {
  const filters = ['validation', 'out-of-memory'] as const;
  for (const filter of filters) device.pushErrorScope(filter);
  const [outcome] = await Promise.allSettled([work()]);
  const refusal = (await Promise.all(filters.map(() => device.popErrorScope()))).find(Boolean);
  if (refusal) throw new LowbitError('unsupported', refusal.message.split('\n')[0]);
  if (outcome.status === 'rejected') throw outcome.reason;
  return outcome.value;
}

function joined(parts: Float32Array[]): Float32Array {
  if (parts.length === 1) return parts[0];
  const whole = new Float32Array(sum(parts.map(({ length }) => length)));
  parts.reduce((start, part) => (whole.set(part, start), start + part.length), 0);
  return whole;
}

const disposeAll = (arrays: Arrays = {}) => Object.values(arrays).forEach((x) => x.dispose());

function routeOf(jax: Jax, timer: PassTimer, start: (upload: Upload) => Program): Route {
  const uploaded: JaxArray[] = [];
  const borrowed = (arrays: Arrays) => mapValues(arrays, (x) => x.ref);
  let compiled: ReturnType<Jax['jit']> | undefined;
  let timedCalls: Arrays[] = [];
  let state: Arrays | undefined;
  let clock: 'wall' | 'device' = 'wall';

  /** Nothing is submitted until it is waited for. */
  async function call(inputs: Arrays): Promise<Arrays> {
    const [given, hasState] = [{ ...borrowed(inputs), ...state }, state !== undefined];
    state = undefined;
    const outputs = compiled?.(given) ?? {};
    if (hasState) state = borrowed(outputs);
    await Promise.all(Object.values(outputs).map((x) => x.blockUntilReady()));
    return outputs;
  }

  async function firstRun(): Promise<Outputs> {
    const program = start((values, shape) => {
      uploaded.push(jax.numpy.array(values, { shape }));
      return uploaded[uploaded.length - 1];
    });
    compiled = jax.jit(program.compute);
    state = program.state && borrowed(program.state);
    timedCalls = state ? program.calls.slice(-1) : program.calls;
    const parts: Record<string, Float32Array[]> = {};
    for (const inputs of program.calls) {
      for (const [name, x] of Object.entries(await call(inputs))) {
        if (state) x.dispose();
        else (parts[name] ??= []).push(await x.data());
      }
    }
    return state ? { param: await state.param.ref.data() } : mapValues(parts, joined);
  }

  function release(): void {
    disposeAll(state);
    state = undefined;
    for (const x of uploaded.splice(0)) x.dispose();
    compiled?.dispose();
  }

  return {
    outputs: () =>
      refusing(jax.getWebGPUDevice(), firstRun).catch((error: unknown) => {
        release();
        throw error;
      }),
    async timeNs(count) {
      const timed = await timer.timeNs(async () => {
        for (let i = 0; i < count; i++) {
          for (const inputs of timedCalls) disposeAll(await call(inputs));
        }
      });
      clock = timed.clock;
      return timed.ns;
    },
    clock: () => clock,
    dispose: async () => release(),
  };
}

export async function openJaxJs(): Promise<OpenTarget> {
  const require = peerRequire(packageName);
  const manifest = readFileSync(join(require.resolve(packageName), '../../package.json'), 'utf8');
  const { version } = JSON.parse(manifest) as { version: string };
  const adapter = await describeAdapter();
  await provideWebGpu();
  const jax = require(packageName) as Jax;
  if (!(await jax.init('webgpu')).includes('webgpu'))
    throw new LowbitError('unavailable', `it does not start on ${adapter.name}`);
  jax.defaultDevice('webgpu');
  const device = jax.getWebGPUDevice();
  const timer = passTimer(device);

  return {
    info: {
      ...peerInfo('jax-js-webgpu', version, 1),
      name: `jax-js ${version} on ${adapter.name}`,
      kind: adapter.kind,
      details: { ...adapter.details, version },
    },
    routes: ({ name }, problem) =>
      mapValues(programsOf[name](jax, problem), (start) => () => routeOf(jax, timer, start)),
    close: async () => device.destroy(),
  };
}
