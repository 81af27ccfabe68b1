// A Python process that runs assets/torch_peer.py. A message is a line of JSON, then its tensors' bytes.
import { type ErrorCode, LowbitError } from '@lowbit/core';
import { spawn, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { packageRoot } from '../locations.ts';
import { settings } from '../settings.ts';
import { mapValues } from '../tensors.ts';
import type { Inputs, Outputs } from '../workload.ts';

interface Reply {
  failure?: { code: ErrorCode; message: string };
  /** The byte length of each tensor that follows the reply. */
  sizes?: Record<string, number>;
}

const advice = 'LOWBIT_PYTHON names the Python to use';

/** Node refuses a write of 2 GiB or more. */
const maxWriteBytes = 2 ** 28;

function findPython(): string {
  const candidates = settings.python() ? [settings.python() as string] : ['python3', 'python'];
  const found = candidates.find((command) => spawnSync(command, ['--version']).status === 0);
  if (!found)
    throw new LowbitError('unavailable', `cannot run ${candidates.join(' or ')}; ${advice}`);
  return found;
}

export function startPython(threads: number) {
  // PyTorch's tuning guide advises binding threads to cores, so that they do not share one.
  const binding = threads > 1 && { OMP_PROC_BIND: 'close' };
  const fixed = {
    OMP_NUM_THREADS: String(threads),
    MKL_NUM_THREADS: String(threads),
    // NVIDIA's containers set it, which turns every f32 product into TF32.
    TORCH_ALLOW_TF32_CUBLAS_OVERRIDE: '0',
  };
  const child = spawn(findPython(), [join(packageRoot, 'dist', 'assets', 'torch_peer.py')], {
    env: { ...binding, ...process.env, ...fixed },
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  // A broken pipe shows as the end of the replies.
  child.stdin.on('error', () => undefined);
  const chunks = child.stdout[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
  let pending: Buffer = Buffer.alloc(0);

  async function write(bytes: Uint8Array): Promise<void> {
    for (let start = 0; start < bytes.length; start += maxWriteBytes) {
      const part = bytes.subarray(start, start + maxWriteBytes);
      await new Promise((resolve) => child.stdin.write(part, resolve));
    }
  }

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

  /** One request at a time. */
  async function ask<Answer>(
    request: string,
    fields: object = {},
    tensors: Inputs = {},
  ): Promise<Answer & { outputs: Outputs }> {
    const described = mapValues(tensors, ({ dtype, shape }) => ({ dtype, shape }));
    child.stdin.write(`${JSON.stringify({ request, fields, tensors: described })}\n`);
    for (const { bytes } of Object.values(tensors)) await write(bytes);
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
