import { reference } from '@lowbit/reference';
import { describe, expect, it, vi } from 'vitest';
import * as inBrowser from '../src/browser.ts';
import * as inNode from '../src/index.ts';

describe.each([
  ['Node', inNode],
  ['a browser', inBrowser],
])('in %s', (_, { openDevice, selectBackend, backends }) => {
  it.each([
    [['wsam'], 'not wsam; the nearest is wasm'],
    [['WebGPU'], 'the nearest is webgpu'],
    [['toString'], 'the backend must be one of'],
    [[null], 'not null'],
    [[{ threads: 2 }], 'options come second'],
    [['wasm', 4], 'must be an object, not 4'],
    [['wasm', null], 'must be an object, not null'],
    [['wasm', { numThreads: 2 }], 'no option "numThreads"; the nearest is threads'],
    [['webgpu', { powerPreference: 'low-power' }], 'no option "powerPreference"'],
    [[backends.wasm, { thread: 2 }], 'the nearest is threads'],
    [[reference, { thread: 2 }], 'the nearest is threads'],
    [['auto', { force: true }], 'no option "force"'],
    [['auto', { threads: '2' }], 'threads must be a whole number'],
    [['auto', { family: 'optim' }], 'the nearest is optimizer'],
    [['wasm', { family: 'atention' }], 'the nearest is attention'],
    [['wasm', { wasmFile: '/simd128.wasm' }], 'wasmFile must be a function'],
    [['auto', { wasmMaxBytes: 512 }], 'wasmMaxBytes must be a whole number'],
    [['wasm', { wasmMaxBytes: 2 ** 33 }], 'wasmMaxBytes must be a whole number'],
    [['wasm', {}, 'gemm'], 'was also given gemm'],
  ])('openDevice refuses %j', async (args, words) => {
    const error = { code: 'bad-input', message: expect.stringContaining(words) };
    await expect(openDevice(...args)).rejects.toMatchObject(error);
  });

  it.each([
    [['gemm'], 'must be an object, not gemm'],
    [[{ forced: true }], 'the nearest is force'],
    [[{ force: 'false' }], 'force must be one of true, false'],
    [[{ family: 'gem' }], 'the nearest is gemm'],
    [[{ wasmFile: 1 }], 'wasmFile must be a function'],
    [[{}, true], 'was also given true'],
  ])('selectBackend refuses %j', async (args, words) => {
    const error = { code: 'bad-input', message: expect.stringContaining(words) };
    await expect(selectBackend(...args)).rejects.toMatchObject(error);
  });

  it("a backend of one's own gets its own options, even if it borrows a name", async () => {
    for (const name of ['mine', 'reference']) {
      const open = vi.fn((options) => reference.open(options));
      await openDevice({ name, open }, { threads: 2, board: 3, family: 'gemm' });
      expect(open).toHaveBeenCalledExactlyOnceWith({ threads: 2, board: 3 });
    }
  });
});
