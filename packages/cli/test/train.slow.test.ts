import { decodeCheckpoint } from '@lowbit/nn';
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { workspace } from './lowbit.ts';
import { backend, writeTrainingData } from './training-data.ts';

const { folder, lowbit } = workspace();
writeTrainingData(folder);

const tools = process.env.LOWBIT_TOOLS ?? join(homedir(), '.cache', 'lowbit-tools');
const python = [process.env.LOWBIT_PYTHON, join(tools, 'python/bin/python')].find(
  (path) => path && existsSync(path),
);

/** NumPy has no bf16, so all tensors are read as bytes, and the others as arrays too. */
const script = `
import hashlib, json, sys
from safetensors import deserialize, safe_open
with safe_open(sys.argv[1], "np") as file:
    manifest = json.loads(file.metadata()["manifest"])
    for name, tensor in deserialize(open(sys.argv[1], "rb").read()):
        data = tensor["data"] if tensor["dtype"] == "BF16" else file.get_tensor(name).tobytes()
        assert hashlib.sha256(data).hexdigest() == manifest["tensors"][name]["sha256"]
    print(json.dumps(file.keys()))
`;

it.skipIf(!python).each(['adamw-4bit', 'flash-adamw', 'lpmm-sgdm', 'ternary'])(
  "Python's safetensors opens a checkpoint of %s",
  async (optimizer) => {
    const path = join(folder, optimizer);
    const words = `train mlp --data table.csv --steps 3 --optimizer ${optimizer} --checkpoint ${optimizer} ${backend}`;
    expect((await lowbit(words)).code).toBe(0);
    const names = JSON.parse(
      execFileSync(python as string, ['-c', script, path], { encoding: 'utf8' }),
    ) as string[];
    expect(names.sort()).toEqual(
      Object.keys((await decodeCheckpoint(readFileSync(path))).tensors).sort(),
    );
  },
);

it('device memory is flat over 10,000 steps', async () => {
  const words = `train mlp --data table.csv --set width=72 --set batch=8 --steps 10000 --optimizer adamw-4bit --json ${backend}`;
  const { memory } = JSON.parse((await lowbit(words)).stdout) as {
    memory: { liveBytes: number; reservedBytes: number }[];
  };
  expect(new Set(memory.map(({ liveBytes }) => liveBytes)).size).toBe(1);
  // The first validation brings buffers of its own.
  expect(new Set(memory.slice(20).map(({ reservedBytes }) => reservedBytes)).size).toBe(1);
});
