// These ops are defined by their decompositions, so here they meet values from elsewhere.
import { reference } from '@lowbit/reference';
import { describe, expect, it } from 'vitest';
import { Device, normalValues, operandsOf } from '../src/index.ts';

const eps = 0.01;

async function run(spec, inputs): Promise<Record<string, number[]>> {
  const device = await Device.open(reference);
  const tensors = Object.entries(operandsOf(spec)).map(([name, { length, access }]) => [
    name,
    access === 'write' ? device.empty([length]) : device.tensor(inputs[name]),
  ]);
  device.run(spec, Object.fromEntries(tensors), { eps });
  const read = tensors.map(async ([name, tensor]) => [name, [...(await tensor.read())]]);
  return Object.fromEntries(await Promise.all(read));
}

async function bothPasses(spec, inputs) {
  const forward = await run(spec, inputs);
  const backward = await run({ ...spec, op: `${spec.op}-backward` }, { ...inputs, ...forward });
  return { ...forward, ...backward };
}

const near = (values: number[]) => values.map((value) => expect.closeTo(value, 5));

// PyTorch 2.16 in f64: `rms_norm(x, (3,), weight, 0.01)`, `silu(x) * up`,
// `cross_entropy(x, labels, reduction='none')`, and their autograd.
describe("PyTorch's values", () => {
  const [x, dy] = [
    [1, -2, 0.5, 0, 30, -4],
    [0.5, 1, -1, 2, -0.25, 3],
  ];

  it('are those of rms-norm', async () => {
    const inputs = { x, dy, weight: [2, -1, 0.5] };
    expect(await bothPasses({ op: 'rms-norm', rows: 2, cols: 3 }, inputs)).toMatchObject({
      y: near([1.5075567, 1.5075567, 0.18844459, 0, -1.716829, -0.11445526]),
      dx: near([0.36118546, 0.031407432, -0.57318563, 0.22891053, 0.011495599, 0.08621629]),
      dweight: near([0.37688918, -1.936764, -1.0636208]),
    });
  });

  it('are those of swiglu', async () => {
    const inputs = { x, dy, up: [3, 1, -2, 4, 0.5, -1] };
    expect(await bothPasses({ op: 'swiglu', length: 6 }, inputs)).toMatchObject({
      y: near([2.1931757, -0.23840584, -0.62245933, 0, 15, 0.07194484]),
      dx: near([1.3915058, -0.090784249, 1.4799224, 4, -0.125, 0.15799384]),
      dup: near([0.36552929, -0.23840584, -0.31122967, 0, -7.5, -0.21583452]),
    });
  });

  it('are those of cross-entropy', async () => {
    const spec = { op: 'cross-entropy', rows: 3, classes: 3, gradient: true };
    expect(await run(spec, { x: [...x, 2, 1, 0], labels: [2, 0, -100] })).toMatchObject({
      losses: near([1.0045969, 30, 0]),
      x: near([0.6037489, 0.030058888, -0.63380778, -1, 1, 1.7139084e-15, 0, 0, 0]),
    });
  });
});

function rmsNorm({ x, weight }): number[] {
  const cols = weight.length;
  return x.map((value, i) => {
    const row = x.slice(i - (i % cols)).slice(0, cols);
    return (value * weight[i % cols]) / Math.sqrt(Math.hypot(...row) ** 2 / cols + eps);
  });
}

const swiglu = ({ x, up }) => x.map((value, i) => (value * up[i]) / (1 + Math.exp(-value)));

it.each([
  [{ op: 'rms-norm', rows: 4, cols: 5 }, rmsNorm, 'weight', 5],
  [{ op: 'rms-norm', rows: 1, cols: 20 }, rmsNorm, 'weight', 20],
  [{ op: 'rms-norm', rows: 20, cols: 1 }, rmsNorm, 'weight', 1],
  [{ op: 'swiglu', length: 20 }, swiglu, 'up', 20],
])('the gradients of %j match finite differences', async (spec, formula, other, length) => {
  const random = (count, seed) => [...normalValues(count, { seed })];
  const inputs = { x: random(20, 1), dy: random(20, 2), [other]: random(length, 3) };
  const results = await bothPasses(spec, inputs);
  expect(results.y).toEqual(near(formula(inputs)));
  for (const name of ['x', other]) {
    const loss = (at, step) =>
      formula({ ...inputs, [name]: inputs[name].with(at, inputs[name][at] + step) }).reduce(
        (sum, y, i) => sum + y * inputs.dy[i],
        0,
      );
    const slopes = inputs[name].map((_, at) => (loss(at, 1e-6) - loss(at, -1e-6)) / 2e-6);
    expect(results[`d${name}`], name).toEqual(near(slopes));
  }
});

it('rms-norm keeps a row of zeros, and shows one whose squares overflow', async () => {
  const inputs = { x: [0, 0, 1e20, 1], weight: [1, 1] };
  expect((await run({ op: 'rms-norm', rows: 2, cols: 2 }, inputs)).y).toEqual([0, 0, NaN, NaN]);
});
