// The launches of a steady call, on GPUs that only note what they are asked.
import { Device } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { expect, onTestFinished, test, vi } from 'vitest';
import { recordingCuda } from '../../backends/cuda/test/recording-gpu.ts';
import { openDriver } from '../../backends/webgpu/src/open.ts';
import { recordingGpu } from '../../backends/webgpu/test/recording-gpu.ts';
import { rowOf } from '../src/measure/measurement.ts';
import { resolveParams } from '../src/params.ts';
import { findWorkload } from '../src/plan.ts';
import { generateInputs } from '../src/tensors.ts';
import { deviceTarget } from '../src/workers/routes.ts';
import { WorkerServer } from '../src/workers/server.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

/** Runs a workload until it is steady, and gives a function that queues one more call. */
async function steady(device: Device, name: string) {
  const workload = findWorkload(builtinWorkloads, name);
  const params = resolveParams(workload.params, {});
  const inputs = generateInputs(workload, params);
  const prepared = await workload.prepare(device, { params, inputs, generated: true, seed: 0 });
  const call = () => device.scope(() => void prepared.run());
  for (let index = 0; index < 6; index++) await (call(), device.finish());
  return call;
}

const models = ['model/train-step', 'model/decode'];

test.each(models)(
  '%s takes at most 5 calls of the CUDA driver, and reads nothing',
  async (name) => {
    const { driver, calls } = recordingCuda({
      arch: 90,
      multiprocessors: 132,
      driverVersion: 12_080,
    });
    const call = await steady(await Device.open({ name: 'cuda', open: async () => driver }), name);
    calls.length = 0;
    call();
    expect(calls.filter((each) => each !== 'setGraphNode')).toSatisfy(
      (rest) => rest.length > 0 && rest.every((each) => each === 'launchGraph'),
    );
    expect(calls.length).toBeLessThanOrEqual(5);
  },
);

test.each(models)('%s is one submit on WebGPU', async (name) => {
  // The bound on a submit's time lifts once a whole step has been seen to be quick.
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => clock.mockRestore());
  const recording = recordingGpu();
  const device = await Device.open({ name: 'webgpu', open: () => openDriver(recording) });
  const call = await steady(device, name);
  recording.submissions.length = 0;
  call();
  await device.finish();
  expect(recording.submissions).toHaveLength(1);
});

test('a row has the counts of a steady call, where the backend counts', async () => {
  const workload = {
    name: 'test/clears',
    inputs: {},
    cost: () => ({ ops: 1, bytesMoved: 1 }),
    check: () => ({ error: {} }),
    prepare: (device: Device) => ({
      run: () => ({ y: [1, 2, 3, 4, 5].map((length) => device.zeros([length]))[0] }),
    }),
  };
  const countsOn = async (backend) => {
    const device = await Device.open(backend);
    const open = async () => deviceTarget(device);
    const item = { workload: workload.name, params: {} };
    const checked = await new WorkerServer({ workloads: [workload], open }).prepare(item);
    const target = { device: device.info };
    const { launches, driverCalls } = rowOf({ item, target, checked, samplesNs: [] }, [workload]);
    return [launches, driverCalls];
  };
  expect(await countsOn({ open: async () => recordingCuda().driver })).toEqual([5, 1]);
  expect(await countsOn({ open: () => openDriver(recordingGpu()) })).toEqual([5, 1]);
  expect(await countsOn(reference)).toEqual([undefined, undefined]);
});
