import { expect, it, vi } from 'vitest';
import { builtinCatalog } from '../src/config.ts';
import { findPeers } from '../src/peers/index.ts';
import { peerTargets } from '../src/peers/targets.ts';
import type { Target } from '../src/target.ts';

vi.mock('../src/peers/npm-packages.ts', () => ({ installPeers: () => Promise.resolve() }));

/** The peers that are chosen for f32 AdamW. The signal keeps every process from being started. */
async function chosen(backends: string[], wanted: true | string[] = true) {
  const own = backends.map((backend) => ({ device: { backend, threads: 1 } }) as Target);
  const notes: string[] = [];
  const targets = await peerTargets(
    builtinCatalog,
    findPeers(wanted),
    [{ workload: 'optimizer/adamw-f32', params: {} }],
    own,
    { threads: [2, 4], signal: AbortSignal.abort(), onNote: (note) => notes.push(note) },
  );
  expect(targets.map(({ failure }) => failure?.status)).toEqual(targets.map(() => 'unsupported'));
  return [...targets.map(({ device }) => `${device.backend} ${device.threads}`), ...notes];
}

it('chooses the peers of the devices that take part, and those of a GPU once', async () => {
  expect(await chosen(['native'])).toEqual(['peer:torch 2', 'peer:torch 4']);
  expect(await chosen(['cuda'])).toEqual(['peer:torch-cuda 1']);
  expect(await chosen(['webgpu', 'wasm'])).toEqual([
    'peer:torch 2',
    'peer:jax-js-webgpu 1',
    'peer:torch 4',
  ]);
});

it('chooses a named peer of another device, and says that it is compared with nothing', async () => {
  expect(await chosen(['wasm'], ['torch-cuda'])).toEqual([
    'peer:torch-cuda 1',
    expect.stringMatching(/peer:torch-cuda, so no row is compared with it/),
  ]);
});
