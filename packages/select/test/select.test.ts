import { LowbitError } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { buildSync } from 'esbuild';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { nodePlatform } from '../src/node-platform.ts';
import { Selector } from '../src/selector.ts';

const scratch = mkdtempSync(join(tmpdir(), 'lowbit-select-'));
const child = join(scratch, 'child.mjs');
buildSync({
  entryPoints: [fileURLToPath(new URL('mock-probe-child.ts', import.meta.url))],
  outfile: child,
  bundle: true,
  format: 'esm',
  platform: 'node',
});

const named = (name) => ({
  name,
  async open() {
    const driver = await reference.open({});
    return { ...driver, info: { ...driver.info, backend: name } };
  },
});

function selectorOf(names, { limitMs = 60_000, replace = {} } = {}) {
  const backends = { ...Object.fromEntries(names.map((name) => [name, named(name)])), ...replace };
  return new Selector(nodePlatform(backends, pathToFileURL(child), limitMs));
}

let cache;
const recordFile = () => join(cache, 'selection', readdirSync(join(cache, 'selection'))[0]);

beforeEach(() => {
  cache = mkdtempSync(join(scratch, 'cache-'));
  vi.stubEnv('LOWBIT_CACHE_DIR', cache);
  vi.stubEnv('LOWBIT_BACKEND', '');
});
afterEach(() => vi.unstubAllEnvs());
afterAll(() => rmSync(scratch, { recursive: true }));

describe('selection', () => {
  it('picks the fastest correct backend, and says why the others lost', async () => {
    const selector = selectorOf(['crashes', 'idle', 'slow', 'software', 'fast', 'missing']);
    const { backend, explanation } = await selector.select();
    expect(backend).toBe('fast');
    expect(explanation).toEqual([
      'fast (mock) on a mock is the fastest.',
      'slow is correct, but takes 2.8x as long (gemm 0.5x, fqt 5.0x, optimizer 5.0x, attention 5.0x).',
      'crashes crashed: ended by SIGSEGV.',
      'idle gave a wrong answer: its gemm result is off by 1.0.',
      'software is not real hardware: scalar JavaScript runs on the CPU (software).',
      'missing cannot start: no driver; install one.',
    ]);
    expect((await selector.select()).smallWorkBackend).toBe('fast');
    expect((await selector.open('auto', { family: 'gemm' })).info.backend).toBe('slow');
  });

  it('ends a backend that hangs, and has no winner if none is usable', async () => {
    await expect(selectorOf(['hangs'], { limitMs: 500 }).select()).rejects.toMatchObject({
      code: 'unavailable',
      message: 'No backend is usable. hangs took too long: no answer in 0.5 s.',
    });
  });

  it('remembers, until forced or until the machine changes', async () => {
    const source = async (options?) => (await selectorOf(['fast']).select(options)).source;
    expect([await source(), await source(), await source({ force: true })]).toEqual([
      'probe',
      'record',
      'probe',
    ]);
    vi.stubEnv('CUDA_VISIBLE_DEVICES', '3');
    expect(await source()).toBe('probe');
  });

  it('retries a crash after a day', async () => {
    await selectorOf(['fast', 'crashes']).select();
    expect((await selectorOf(['fast', 'crashes']).select()).source).toBe('record');
    const record = JSON.parse(readFileSync(recordFile(), 'utf8'));
    writeFileSync(recordFile(), JSON.stringify({ ...record, probedAt: '2020-01-01T00:00:00Z' }));
    expect((await selectorOf(['fast', 'crashes']).select()).source).toBe('probe');
  });

  it.each([
    ['truncated', (text) => text.slice(0, 100)],
    ['null', () => 'null'],
    ['of a newer schema', (text) => text.replace('"schema": 1', '"schema": 2')],
    ['naming an unknown backend', (text) => text.replace('"fast"', '"other"')],
    ['with a time that is no number', (text) => text.replace('"gemm": 40', '"gemm": null')],
  ])('replaces a record that is %s', async (_, damage) => {
    await selectorOf(['fast']).select();
    writeFileSync(recordFile(), damage(readFileSync(recordFile(), 'utf8')));
    expect(await selectorOf(['fast']).select()).toMatchObject({ backend: 'fast', source: 'probe' });
    expect((await selectorOf(['fast']).select()).source).toBe('record');
  });

  it('works where nothing can be written', async () => {
    writeFileSync(join(cache, 'file'), '');
    vi.stubEnv('LOWBIT_CACHE_DIR', join(cache, 'file', 'below'));
    const { backend, explanation } = await selectorOf(['fast']).select();
    expect(backend).toBe('fast');
    expect(explanation.at(-1)).toMatch(/could not be remembered/);
  });

  it('leaves one whole record when several select at once', async () => {
    await Promise.all([1, 2, 3, 4].map(() => selectorOf(['fast']).select()));
    expect(readdirSync(join(cache, 'selection'))).toHaveLength(1);
    expect((await selectorOf(['fast']).select()).source).toBe('record');
  });

  it('obeys LOWBIT_BACKEND, and never falls back from it', async () => {
    const broken = {
      name: 'slow',
      open: () => Promise.reject(new LowbitError('unavailable', 'gone')),
    };
    vi.stubEnv('LOWBIT_BACKEND', 'slow');
    expect((await selectorOf(['fast', 'slow']).open('auto', {})).info.backend).toBe('slow');
    await expect(
      selectorOf(['fast'], { replace: { slow: broken } }).open('auto', {}),
    ).rejects.toThrow('gone');
    vi.stubEnv('LOWBIT_BACKEND', 'quick');
    await expect(selectorOf(['fast']).select()).rejects.toThrow(
      'LOWBIT_BACKEND must be one of fast, auto, not quick',
    );
  });

  it('probes again when the remembered winner no longer starts', async () => {
    await selectorOf(['missing', 'slow']).select();
    const record = JSON.parse(readFileSync(recordFile(), 'utf8'));
    const timesNs = { gemm: 1, fqt: 1, optimizer: 1, attention: 1 };
    record.verdicts[0] = { ...record.verdicts[1], backend: 'missing', timesNs };
    writeFileSync(recordFile(), JSON.stringify(record));
    const missing = {
      name: 'missing',
      open: () => Promise.reject(new LowbitError('unavailable', 'gone')),
    };
    const device = await selectorOf(['missing', 'slow'], { replace: { missing } }).open('auto', {});
    expect(device.info.backend).toBe('slow');
  });
});
