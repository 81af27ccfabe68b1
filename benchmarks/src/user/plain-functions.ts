// A config file's plain functions. They use no device, so they run once, on a target of their own.
import { badInput, type DeviceInfo, type ErrorMetrics } from '@lowbit/core';
import type { Catalog } from '../config.ts';
import { type OpenTarget, type Route, wallTimeNs } from '../workers/routes.ts';
import type { Workload } from '../workload.ts';
import { awaiting } from './guarded-workload.ts';

/** What their rows have in place of a backend. */
export const functionBackend = 'javascript';

export const functionDevice: DeviceInfo = {
  backend: functionBackend,
  name: 'CPU',
  variant: '',
  kind: 'hardware',
  threads: 1,
  maxTensorBytes: 0,
  details: {},
};

export const isFunction = ({ functions = {} }: Catalog, workload: string) =>
  Object.hasOwn(functions, workload);

export function checkTakesTensors(catalog: Catalog, workload: string): void {
  if (isFunction(catalog, workload))
    throw badInput(`${workload} is a plain function, and takes no file of tensors`);
}

/** A function as planning and results see it: no keys, no tensors, and no work on a device. */
export function functionWorkload(name: string): Workload {
  return {
    name,
    summary: 'a plain function',
    params: {},
    inputs: {},
    outputs: {},
    warmUpMs: 50,
    cost: () => ({ ops: 0, bytesMoved: 0 }),
    prepare: () => ({ run: () => undefined }),
    // It checks itself, by throwing. Its error is unknown, which is not the same as zero.
    check: () => ({ error: {} as ErrorMetrics }),
  };
}

function functionRoute(name: string, call: () => unknown): Route {
  // A result that is kept cannot be optimized away.
  const latest: { result?: unknown } = {};
  const timeNs = (count: number) =>
    awaiting(name, () =>
      wallTimeNs(async () => {
        for (let i = 0; i < count; i++) {
          const result = (latest.result = call()) as Partial<PromiseLike<unknown>> | undefined;
          // Awaiting a plain value would add a microtask to each call's time.
          if (typeof result?.then === 'function') await (result as PromiseLike<unknown>);
        }
      }),
    );
  return { outputs: () => timeNs(1).then(() => ({})), timeNs };
}

export function openFunctions({ functions = {} }: Catalog): OpenTarget {
  return {
    info: functionDevice,
    routes: ({ name }) => ({
      [functionDevice.variant]: () => functionRoute(name, functions[name]),
    }),
    close: () => Promise.resolve(),
  };
}
