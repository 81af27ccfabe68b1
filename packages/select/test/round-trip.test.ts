import { wasm } from '@lowbit/wasm';
import { describe, expect, it } from 'vitest';
import { probe } from '../src/probe.ts';
import { families } from '../src/record.ts';
import { type Platform, Selector } from '../src/selector.ts';
import { type Timing, virtualClock } from './virtual-clock.ts';

type Speed = Timing & { launchMs: number };

/** Each launch costs virtual time. Only those that are checked, after a write, really run. */
function mockBackend(name: string, clock: ReturnType<typeof virtualClock>, speed: Speed) {
  const queue = clock.queue(speed);
  return {
    name,
    async open() {
      const driver = await wasm.open({ threads: 1 });
      let checked = true;
      const kernels = Object.entries(driver.kernels).map(([op, prepare]) => [
        op,
        (spec) => {
          const kernel = prepare(spec);
          const launch = (...args) =>
            checked ? kernel.launch(...args) : queue.add(speed.launchMs);
          return { launch };
        },
      ]);
      return {
        info: { ...driver.info, backend: name, name: 'a mock', variant: 'mock' },
        kernels: Object.fromEntries(kernels),
        alloc: (bytes) => driver.alloc(bytes),
        free: (buffer) => driver.free(buffer),
        clear: (region) => checked && driver.clear(region),
        write: (region, bytes) => ((checked = true), driver.write(region, bytes)),
        read: (region) => ((checked = false), driver.read(region)),
        finish: () => queue.finish(),
        close: () => driver.close(),
      };
    },
  };
}

function selectorOf(speeds: Record<string, Speed>, stored = { text: '' }) {
  const clock = virtualClock();
  const backends = Object.fromEntries(
    Object.entries(speeds).map(([name, speed]) => [name, mockBackend(name, clock, speed)]),
  );
  const platform: Platform = {
    backends,
    override: () => undefined,
    key: () => ({ cpu: 'mock' }),
    load: () => stored.text,
    save: (_, text) => void (stored.text = text),
    async probeAll(names) {
      const verdicts = [];
      for (const name of names) verdicts.push(await probe(backends[name]));
      return verdicts;
    },
  };
  return new Selector(platform);
}

const cpu = { launchMs: 1 };

describe('a GPU with a round trip', () => {
  it.each([
    ['of 20 ms', { latencyMs: 20 }],
    ['of polling every 100 ms', { pollMs: 100 }],
  ])('%s wins large work, and loses small work', async (_, timing) => {
    const [speeds, stored] = [{ cpu, gpu: { launchMs: 0.25, ...timing } }, { text: '' }];
    const selection = await selectorOf(speeds, stored).select();
    expect(performance.now()).toBeLessThan(6000);
    expect(selection).toMatchObject({ backend: 'gpu', smallWorkBackend: 'cpu' });
    expect(selection.explanation[1]).toMatch(
      /^That holds for large or queued work\. For a small job that is awaited at once, cpu is the fastest: gpu takes [\d.]+x as long\.$/,
    );
    const [slow, fast] = selection.verdicts;
    for (const family of families) {
      expect(Math.abs((4 * fast.timesNs[family]) / slow.timesNs[family] - 1)).toBeLessThan(0.15);
    }
    expect(await selectorOf(speeds, stored).select()).toEqual({ ...selection, source: 'record' });
  });

  it.each([
    ['gpu', { launchMs: 0.25, latencyMs: 0.5 }],
    ['cpu', { launchMs: 1.5, pollMs: 100 }],
  ])('gets no word on small work where %s wins both', async (winner, gpu) => {
    const selection = await selectorOf({ cpu, gpu }).select();
    expect(selection).toMatchObject({ backend: winner, smallWorkBackend: winner });
    expect(selection.explanation).toHaveLength(2);
  });
});

it('reads a record that has no times for small work', async () => {
  const verdict = (backend: string, ns: number) => ({
    backend,
    status: 'ok',
    device: { name: 'a mock', variant: 'mock', threads: 1 },
    timesNs: { gemm: ns, fqt: ns, optimizer: ns, attention: ns },
  });
  const verdicts = [verdict('cpu', 100), verdict('gpu', 900)];
  const record = { schema: 1, key: { cpu: 'mock' }, probedAt: '2026-01-02T03:04:05Z', verdicts };
  const selector = selectorOf({ cpu, gpu: cpu }, { text: JSON.stringify(record) });
  expect(await selector.select()).toMatchObject({
    source: 'record',
    backend: 'cpu',
    smallWorkBackend: 'cpu',
    verdicts,
  });
});
