// PyTorch and the libraries on it, in a Python process that runs assets/torch_peer.py and times itself.
import { bytesOf, type ErrorCode, type HostTensor, LowbitError } from '@lowbit/core';
import { spawn, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import type { Contender, Routes, Runner } from '../contender.ts';
import { packageRoot } from '../locations.ts';
import { settings } from '../settings.ts';
import { f32Tensor, floatsOf, mapValues } from '../tensors.ts';
import type { Inputs, Outputs, Problem, Workload } from '../workload.ts';
import { checkEveryQuerySees, int8Product, peerInfo } from './common.ts';

interface Reply {
  failure?: { code: ErrorCode; message: string };
  /** The byte length of each tensor that follows the reply. */
  sizes?: Record<string, number>;
}

const advice = 'LOWBIT_PYTHON names the Python to use';

function findPython(): string {
  const candidates = settings.python() ? [settings.python() as string] : ['python3', 'python'];
  const found = candidates.find((command) => spawnSync(command, ['--version']).status === 0);
  if (!found)
    throw new LowbitError('unavailable', `cannot run ${candidates.join(' or ')}; ${advice}`);
  return found;
}

/** Each message, either way, is a line of JSON and then the bytes of its tensors. */
function startPython(threads: number) {
  // PyTorch's tuning guide advises binding threads to cores, so that they do not share one.
  const binding = threads > 1 && { OMP_PROC_BIND: 'close' };
  const counts = { OMP_NUM_THREADS: String(threads), MKL_NUM_THREADS: String(threads) };
  const child = spawn(findPython(), [join(packageRoot, 'dist', 'assets', 'torch_peer.py')], {
    env: { ...binding, ...process.env, ...counts },
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  // A broken pipe shows as the end of the replies.
  child.stdin.on('error', () => undefined);
  const chunks = child.stdout[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
  let pending: Buffer = Buffer.alloc(0);

  async function more(): Promise<Buffer> {
    const { done, value } = await chunks.next();
    if (done) throw new LowbitError('device-failure', 'its Python process ended');
    return value;
  }

  async function readFloats(byteLength: number): Promise<Float32Array> {
    const bytes = new Uint8Array(byteLength);
    for (let filled = 0; filled < byteLength;) {
      if (pending.length === 0) pending = await more();
      const copied = pending.copy(bytes, filled);
      filled += copied;
      pending = pending.subarray(copied);
    }
    return new Float32Array(bytes.buffer);
  }

  async function ask<Answer>(
    request: string,
    fields: object = {},
    tensors: Inputs = {},
  ): Promise<Answer & { outputs: Outputs }> {
    const described = mapValues(tensors, ({ dtype, shape }) => ({ dtype, shape }));
    child.stdin.write(`${JSON.stringify({ request, fields, tensors: described })}\n`);
    for (const { bytes } of Object.values(tensors)) child.stdin.write(bytes);
    while (!pending.includes('\n')) pending = Buffer.concat([pending, await more()]);
    const lineEnd = pending.indexOf('\n');
    const reply = JSON.parse(pending.toString('utf8', 0, lineEnd)) as Reply & Answer;
    pending = pending.subarray(lineEnd + 1);
    if (reply.failure) {
      const { code, message } = reply.failure;
      throw new LowbitError(code, code === 'unavailable' ? `${message}; ${advice}` : message);
    }
    const outputs: Record<string, Float32Array> = {};
    for (const [name, size] of Object.entries(reply.sizes ?? {}))
      outputs[name] = await readFloats(size);
    return { ...reply, outputs };
  }

  return { ask, close: () => void child.kill() };
}

/** The tensors that Python is given, and how its results become the workload's outputs. */
async function operandsOf(
  { name }: Workload,
  { inputs }: Problem,
): Promise<{ tensors: Inputs; finish?: (results: Outputs) => Outputs }> {
  if (name !== 'gemm/int8')
    return { tensors: mapValues(inputs, (tensor) => f32Tensor(floatsOf(tensor), tensor.shape)) };
  const product = await int8Product(inputs);
  const codes = (side: 'a' | 'b'): HostTensor => ({
    dtype: 'i8',
    shape: inputs[side].shape,
    bytes: bytesOf(product[side]),
  });
  return {
    tensors: { a: codes('a'), b: codes('b') },
    finish: ({ c }) => ({ c: product.scale(c) }),
  };
}

export async function openPython(library: string, threads: number): Promise<Contender> {
  const { ask, close } = startPython(threads);
  const { version, ...traits } = await ask<{ version: string; slack: number; arithmetic?: string }>(
    'open',
    { library, threads },
  );

  async function routes(workload: Workload, problem: Problem): Promise<Routes> {
    checkEveryQuerySees(problem.params);
    const { tensors, finish } = await operandsOf(workload, problem);
    const { names } = await ask<{ names: string[] }>(
      'load',
      { workload: workload.name, settings: problem.params },
      tensors,
    );
    const start = async (route: string): Promise<Runner> => {
      const { key, outputs, stateBytes } = await ask<{ key: number; stateBytes?: number }>(
        'prepare',
        { route },
      );
      return {
        slack: traits.slack,
        arithmetic: traits.arithmetic,
        outputs: () => Promise.resolve(finish?.(outputs) ?? outputs),
        timeNs: async (count) => (await ask<{ ns: number }>('time', { key, count })).ns,
        stateBytes: () => stateBytes,
        dispose: async () => void (await ask('drop', { key })),
      };
    };
    return Object.fromEntries(names.map((route) => [route, () => start(route)]));
  }

  return {
    info: peerInfo(library, version, threads),
    routes,
    settle: async () => void (await ask('settle')),
    close: () => Promise.resolve(close()),
  };
}
