// Workloads that double their input, each but the first with one slip that a user might make.
import { compute, errorMetrics, lazy } from 'lowbit';
import { floatsOf, param, uploadF32 } from 'lowbit/bench';

const twice = (x) => compute(lazy(x).mul(2));
const running = (make) => ({
  prepare: (device, { inputs }) => ({ run: make(uploadF32(device, inputs.x), device) }),
});
const fail = () => {
  throw new TypeError('my mistake');
};

const slips = {
  sound: {},
  throws: running(() => fail),
  async: running((x) => async () => ({ y: twice(x) })),
  array: running(() => () => ({ y: new Float32Array(16) })),
  bare: running((x) => () => twice(x)),
  misnamed: running((x) => () => ({ z: twice(x) })),
  short: running((_, device) => () => ({ y: device.zeros([3]) })),
  'no-run': { prepare: () => ({}) },
  'no-verdict': { check: () => undefined },
  'no-cost': { cost: fail },
};

export default {
  workloads: Object.entries(slips).map(([name, slip]) => ({
    name: `mine/${name}`,
    summary: name,
    params: { n: param.size(16) },
    inputs: { x: ['n'] },
    outputs: { y: ['n'] },
    cost: ({ n }) => ({ ops: n, bytesMoved: 8 * n }),
    ...running((x) => () => ({ y: twice(x) })),
    check: ({ y }, { inputs }) => ({
      error: errorMetrics(
        y,
        floatsOf(inputs.x).map((value) => 2 * value),
      ),
    }),
    ...slip,
  })),
};
