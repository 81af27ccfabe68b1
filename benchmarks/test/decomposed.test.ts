import { Device } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { expect, it } from 'vitest';
import { rowOf } from '../src/measure/measurement.ts';
import { deviceTarget } from '../src/workers/routes.ts';
import { WorkerServer } from '../src/workers/server.ts';

const workloadOf = (name: string, spec) => ({
  name,
  inputs: {},
  cost: () => ({ ops: 1, bytesMoved: 1 }),
  check: () => ({ error: {} }),
  prepare: (device: Device) => ({
    run() {
      const [x, up, y] = [device.zeros([4]), device.zeros([4]), device.empty([4])];
      device.run(spec, { x, up, y });
      return { y };
    },
  }),
});

it('a row lists the ops that its own work ran as decompositions', async () => {
  const workloads = [
    workloadOf('test/fused', { op: 'swiglu', length: 4 }),
    workloadOf('test/whole', { op: 'center', batch: 1, rows: 2, cols: 2 }),
  ];
  const device = await Device.open(reference);
  const server = new WorkerServer({ workloads, open: async () => deviceTarget(device) });
  const rows = [];
  for (const { name } of workloads) {
    const item = { workload: name, params: {} };
    const checked = await server.prepare(item);
    expect(checked).toMatchObject({ status: 'ok' });
    rows.push(rowOf({ item, target: { device: device.info }, checked, samplesNs: [] }, workloads));
  }
  expect(rows.map((row) => row.decomposed)).toEqual([['swiglu'], undefined]);
});
