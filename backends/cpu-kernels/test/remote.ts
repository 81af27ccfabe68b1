// A driver in another process, so that only the kernels, and not the reference, run in an emulator.
import {
  type Backend,
  type DeviceInfo,
  type Driver,
  type KernelSpec,
  type Region,
  type Scalars,
} from '@lowbit/core';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { encoders } from '../src/ops/index.ts';

type Operands = Record<string, Region<number>>;

async function reply(result: Promise<unknown>): Promise<void> {
  process.send?.((await Promise.allSettled([result]))[0]);
}

function handlersFor(driver: Driver) {
  const buffers = new Map<number, unknown>();
  const local = (region: Region<number>) => ({ ...region, buffer: buffers.get(region.buffer) });
  return {
    alloc: (id: number, bytes: number) => buffers.set(id, driver.alloc(bytes)),
    free: (id: number) => driver.free(buffers.get(id)),
    write: (region: Region<number>, bytes: Uint8Array) => driver.write(local(region), bytes),
    clear: (region: Region<number>) => driver.clear(local(region)),
    launch(spec: KernelSpec, operands: Operands, scalars: Scalars) {
      const regions = Object.entries(operands).map(([name, region]) => [name, local(region)]);
      driver.kernels[spec.op]?.(spec as never).launch(Object.fromEntries(regions), scalars);
    },
    read: (region: Region<number>) => reply(driver.read(local(region))),
    finish: () => reply(driver.finish()),
  };
}

type Handlers = ReturnType<typeof handlersFor>;

/** The other process's side. An error that is not a read's or a finish's ends that process. */
export function serve(driver: Driver): void {
  const handlers = handlersFor(driver);
  process.on('message', ([name, ...args]: [keyof Handlers, ...unknown[]]) => {
    Reflect.apply(handlers[name], undefined, args);
  });
  process.send?.(driver.info);
}

async function connect([program, ...args]: string[]): Promise<Driver<number>> {
  const child = spawn(program, args, { stdio: ['ignore', 2, 2, 'ipc'], serialization: 'advanced' });
  child.on('exit', (code, signal) => {
    if (code !== 0) throw new Error(`the remote driver ended with ${signal ?? code}`);
  });
  const [info] = (await once(child, 'message')) as [DeviceInfo];
  const waiting: ((answer: never) => void)[] = [];
  child.on('message', (answer) => waiting.shift()?.(answer as never));
  const send = <Name extends keyof Handlers>(name: Name, ...args: Parameters<Handlers[Name]>) =>
    void child.send([name, ...args]);
  const answer = async <T>() => {
    const result = await new Promise<PromiseSettledResult<T>>((resolve) => waiting.push(resolve));
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  };
  const prepare = (spec: KernelSpec) => {
    // Encoding refuses what the other side would, while a decomposition can still take over.
    encoders[spec.op]?.(spec as never);
    return {
      launch: (operands: Operands, scalars: Scalars) => send('launch', spec, operands, scalars),
    };
  };
  let lastId = 0;
  return {
    info,
    kernels: Object.fromEntries(Object.keys(encoders).map((op) => [op, prepare])),
    alloc: (bytes) => (send('alloc', ++lastId, bytes), lastId),
    free: (id) => send('free', id),
    write: (region, bytes) => send('write', region, bytes),
    clear: (region) => send('clear', region),
    read: (region) => (
      send('read', region),
      answer<Uint8Array>().then((bytes) => new Uint8Array(bytes))
    ),
    finish: () => (send('finish'), answer()),
    close: async () => child.disconnect(),
  };
}

/** `command` starts a Node program that calls {@link serve}. */
export function remote(command: string[]): Backend {
  return { name: 'remote', open: () => connect(command) };
}
