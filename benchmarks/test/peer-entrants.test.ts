import { expect, it, vi } from 'vitest';
import { builtinCatalog } from '../src/config.ts';
import { peerEntrants } from '../src/peers/entrants.ts';
import { findPeers } from '../src/peers/index.ts';
import type { Entrant } from '../src/schedule.ts';

vi.mock('../src/peers/npm-packages.ts', () => ({ installPeers: () => Promise.resolve() }));

/** Who is entered for f32 AdamW. The signal keeps every process from being started. */
async function entered(backends: string[], wanted: true | string[] = true) {
  const own = backends.map((backend) => ({ device: { backend, threads: 1 } }) as Entrant);
  const notes: string[] = [];
  const entrants = await peerEntrants(
    builtinCatalog,
    findPeers(wanted),
    [{ workload: 'optimizer/adamw-f32', params: {} }],
    own,
    { threads: [2, 4], signal: AbortSignal.abort(), onNote: (note) => notes.push(note) },
  );
  expect(entrants.map(({ failure }) => failure?.status)).toEqual(entrants.map(() => 'unsupported'));
  return [...entrants.map(({ device }) => `${device.backend} ${device.threads}`), ...notes];
}

it('enters the peers of the devices that take part, and those of a GPU once', async () => {
  expect(await entered(['native'])).toEqual(['peer:torch 2', 'peer:torch 4']);
  expect(await entered(['cuda'])).toEqual(['peer:torch-cuda 1']);
  expect(await entered(['webgpu', 'wasm'])).toEqual([
    'peer:torch 2',
    'peer:jax-js-webgpu 1',
    'peer:torch 4',
  ]);
});

it('enters a named peer of another device, and says that it is compared with nothing', async () => {
  expect(await entered(['wasm'], ['torch-cuda'])).toEqual([
    'peer:torch-cuda 1',
    expect.stringMatching(/peer:torch-cuda, so no row is compared with it/),
  ]);
});
