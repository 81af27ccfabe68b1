import { compare, type DeviceRecord, renderHtml, type Row } from '@lowbit/reports';
import { renderCsv } from '@lowbit/reports/formats/csv';
import { renderMarkdown } from '@lowbit/reports/formats/markdown';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { row, source } from './fixtures.ts';

const f32 = (backend: string, ns: number, more: Partial<Row> = {}) =>
  row('gemm/f32', ns, { backend, arithmetic: 'f32', ...more });

const device = (backend: string, details: DeviceRecord['details'], runtime?: string) =>
  ({ backend, details, runtime, variant: '', threads: 1, kind: 'hardware', name: '' }) as const;

/** For each of lowbit's rows, the peers that it is compared with, fastest first. */
const rivals = (rows: Row[], devices: DeviceRecord[] = []) =>
  compare([source('A', rows, { devices })])
    .rows.filter(({ backend }) => !backend.startsWith('peer:'))
    .map(({ overPeers = [] }) => overPeers.map(({ backend }) => backend));

test('a row meets only the peers of its device', () => {
  const own = ['native', 'wasm', 'cuda', 'webgpu'].map((backend) => f32(backend, 100));
  const peers = ['torch', 'torch-cuda', 'torch-cuda-bf16', 'jax-js-webgpu'].map((name, index) =>
    f32(`peer:${name}`, 50 + index),
  );
  expect(rivals([...own, ...peers])).toEqual([
    ['peer:torch'],
    ['peer:torch'],
    ['peer:torch-cuda', 'peer:torch-cuda-bf16'],
    ['peer:jax-js-webgpu'],
  ]);
  expect(rivals([...own, peers[0]]).slice(2)).toEqual([[], []]);
});

test('a software adapter, another adapter and a backend on a GPU of its own meet none', () => {
  const peers = [f32('peer:jax-js-webgpu', 50), f32('peer:torch', 50)];
  expect(rivals([f32('webgpu', 100, { deviceKind: 'software' }), ...peers])).toEqual([[]]);
  const own = [f32('webgpu', 100), f32('webgpu', 100, { runtime: 'Chrome' }), f32('metal', 100)];
  const devices = [
    device('peer:jax-js-webgpu', { vendor: 'nvidia' }),
    device('webgpu', { vendor: 'nvidia' }),
    device('webgpu', { vendor: 'intel' }, 'Chrome'),
    device('metal', { processor: 'metal' }),
  ];
  expect(rivals([...own, ...peers], devices)).toEqual([['peer:jax-js-webgpu'], [], []]);
});

test('on a GPU f32 is held against f32, and int8 against the fastest of all', () => {
  const { rows } = compare([
    source('A', [
      f32('cuda', 100),
      row('gemm/int8', 10, { backend: 'cuda', arithmetic: 'i8' }),
      f32('peer:torch-cuda', 80),
      row('gemm/int8', 9, { backend: 'peer:torch-cuda', arithmetic: 'i8' }),
      f32('peer:torch-cuda-tf32', 12, { arithmetic: 'tf32' }),
      f32('peer:torch-cuda-bf16', 6, { arithmetic: 'bf16' }),
    ]),
  ]);
  expect(rows.slice(0, 2).map(({ overPeer }) => overPeer)).toMatchObject([
    { backend: 'peer:torch-cuda', ratio: 0.8 },
    { backend: 'peer:torch-cuda-bf16', ratio: 0.6 },
  ]);
});

test('every format says that a peer is unfused', () => {
  const int8 = (backend: string, ns: number, variant = '') =>
    row('gemm/int8', ns, { backend, variant });
  const rows = [
    int8('wasm', 10),
    int8('peer:slow', 900, 'loop, unfused'),
    f32('wasm', 20, { variant: '' }),
  ];
  const sources = [source('A', rows)];
  expect(renderHtml(sources, '')).toContain('over slow, unfused');
  expect(renderMarkdown(compare(sources))).toContain('| 90× (slow, unfused) |');
  expect(parse(renderCsv(compare(sources)), { columns: true })[0]).toMatchObject({
    peerUnfused: 'true',
  });
});
