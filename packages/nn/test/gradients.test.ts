// Every backward pass against finite differences.
import { Rope } from '@lowbit/attention';
import { compute, normalValues, type Tensor } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const init = new nn.Initializer(device, { seed: 3 });
const indices = (values: number[], shape?: number[]) => device.tensor(values, shape, 'i32');

/** The loss weighs each output differently, so that no mistake cancels out. */
async function expectGradients(parameters: nn.Parameter[], output: () => nn.Variable, step = 1e-2) {
  const forward = () => {
    const y = output();
    const weights = normalValues(y.value.length, { seed: 9 });
    return nn.mean(nn.mul(y, device.tensor(weights, y.shape)));
  };
  const lossAt = async (tensor: Tensor, values: Float32Array) => {
    tensor.write(values);
    return (await device.scope(() => compute(forward().lazy)).read())[0];
  };
  const { gradients } = nn.backward(device, forward);
  for (const parameter of parameters) {
    const values = new Float32Array(await parameter.value.read());
    const gradient = gradients.get(parameter) as Tensor;
    expect(gradient.shape).toEqual(parameter.shape);
    const actual = await gradient.read();
    const largest = Math.max(...actual.map(Math.abs));
    expect(largest).toBeGreaterThan(0);
    for (let i = 0; i < values.length; i += Math.ceil(values.length / 13)) {
      const above = await lossAt(parameter.value, values.with(i, values[i] + step));
      const below = await lossAt(parameter.value, values.with(i, values[i] - step));
      expect(Math.abs((above - below) / (2 * step) - actual[i])).toBeLessThan(0.01 * largest);
    }
    parameter.value.write(values);
  }
}

/** Values 0.1 apart and clear of zero, so that no step crosses a kink. */
function spaced(shape: number[]): nn.Parameter {
  const length = shape.reduce((a, b) => a * b);
  const values = Array.from(
    { length },
    (_, i) => 0.1 * (((i * 37) % length) - (length >> 1)) + 0.05,
  );
  return new nn.Parameter(device.tensor(values, shape));
}

describe('functions', () => {
  const halves = new Rope(device, { dim: 4, positions: 3 });
  const neighbours = new Rope(device, { dim: 6, rotaryDim: 4, positions: 5, pairs: 'neighbours' });
  const labels = indices([2, -1, 0, 4, 1, 1], [2, 3]);
  it.each<[string, number[][], (...inputs: nn.Variable[]) => nn.Variable]>([
    [
      'add, broadcast',
      [
        [2, 1, 4],
        [3, 1],
      ],
      nn.add,
    ],
    ['mul, broadcast', [[2, 3, 4], [4]], nn.mul],
    ['a value used three times', [[3, 4]], (x) => nn.add(nn.mul(x, x), nn.mul(x, 3))],
    ['a sum of a value with itself', [[3, 4]], (x) => nn.tanh(nn.add(x, x))],
    ['sigmoid', [[3, 5]], nn.sigmoid],
    ['gelu', [[3, 5]], nn.gelu],
    ['silu', [[3, 5]], nn.silu],
    [
      'swiglu',
      [
        [3, 5],
        [3, 5],
      ],
      nn.swiglu,
    ],
    [
      'an RMS norm with weights that are computed',
      [[2, 3, 5], [5]],
      (x, weight) => nn.rmsNorm(x, nn.tanh(weight), { eps: 0.1 }),
    ],
    ['RoPE', [[2, 3, 4]], (x) => nn.applyRope(x, halves)],
    [
      'RoPE on some channels, from a later position',
      [[2, 3, 6]],
      (x) => nn.applyRope(x, neighbours, 2),
    ],
    ['softmax', [[2, 3, 5]], nn.softmax],
    ['mean over an axis', [[2, 3, 4]], (x) => nn.mean(x, [1])],
    ['permute and flatten', [[2, 3, 4]], (x) => nn.flatten(nn.permute(x, [2, 0, 1]))],
    [
      'matmul',
      [
        [2, 3, 4],
        [2, 5, 4],
      ],
      (a, b) => nn.matmul(a, b),
    ],
    [
      'matmul, transposed',
      [
        [3, 4],
        [4, 5],
      ],
      (a, b) => nn.matmul(a, b, { transposeB: true }),
    ],
    [
      'mm',
      [
        [2, 3, 4],
        [2, 4, 5],
      ],
      (a, b) => nn.mm(a, b),
    ],
    [
      'causal attention',
      [
        [2, 3, 4],
        [2, 5, 4],
        [2, 5, 6],
      ],
      (q, k, v) => nn.dotProductAttention(q, k, v, { causal: true }),
    ],
    [
      'attention with grouped heads, padding and RoPE',
      [
        [2, 4, 3, 4],
        [2, 2, 3, 4],
        [2, 2, 3, 5],
      ],
      (q, k, v) =>
        nn.dotProductAttention(q, k, v, { keyLengths: [3, 2], rope: halves, scale: 0.3 }),
    ],
    ['attention of one input to itself', [[5, 4]], (x) => nn.dotProductAttention(x, x, x)],
    [
      'attention with dropout on its weights',
      [
        [2, 3, 8],
        [2, 4, 4],
        [2, 4, 4],
      ],
      (q, k, v) => {
        const options = { heads: 2, kvHeads: 1, causal: true, dropout: 0.3 };
        const layer = new nn.Attention(new nn.Initializer(device), 8, options);
        return layer.forward(q, k, v, { keyLengths: [4, 3] });
      },
    ],
    ['average pooling', [[2, 5, 5, 3]], (x) => nn.averagePool2d(x, { window: 3, stride: 2 })],
    ['slice', [[2, 5, 3]], (x) => nn.slice(x, -2, 1, 4)],
    [
      'concat, with a part twice and a constant',
      [
        [2, 3],
        [2, 1],
      ],
      (a, b) => nn.concat([a, device.zeros([2, 2]), b, a], -1),
    ],
    [
      'gather, with an index twice and one out of range',
      [[2, 4, 3]],
      (x) => nn.gather(x, indices([3, 0, 3, 9], [2, 2]), 1),
    ],
    [
      'a linear head with cross-entropy',
      [[2, 3, 4], [5, 4], [5]],
      (x, weight, bias) => nn.linearCrossEntropy(x, weight, labels, { bias, chunkRows: 4 }),
    ],
    ['cross-entropy', [[2, 3, 5]], (x) => nn.crossEntropy(x, labels)],
    [
      'squared error',
      [
        [3, 4],
        [3, 4],
      ],
      nn.meanSquaredError,
    ],
  ])('%s', async (_, shapes, apply) => {
    const inputs = shapes.map((shape) => init.normal(shape, 1));
    await expectGradients(inputs, () => apply(...inputs));
  });

  it.each([
    ['relu', nn.relu],
    ['max pooling', nn.maxPool2d],
    ['overlapping max pooling', (x: nn.Input) => nn.maxPool2d(x, { window: 3, stride: 1 })],
  ])('%s', async (_, apply) => {
    const x = spaced([2, 5, 4, 3]);
    await expectGradients([x], () => apply(x));
  });
});

describe('layers', () => {
  const shared = new nn.Linear(init, 4, 4);
  it.each<[string, number[], nn.Module]>([
    ['linear', [2, 3, 4], new nn.Linear(init, 4, 5)],
    ['one layer used twice', [3, 4], new nn.Sequential(shared, nn.tanh, shared)],
    ['convolution', [2, 5, 6, 3], new nn.Conv2d(init, 3, 4, { stride: 2, padding: 1 })],
    ['layer norm', [2, 3, 6], new nn.LayerNorm(init, 6)],
    ['RMS norm', [2, 3, 6], new nn.RmsNorm(init, 6)],
    [
      'SwiGLU of inputs that are still lazy',
      [3, 4],
      new nn.Sequential(new nn.LayerNorm(init, 4), (x) => nn.swiglu(x, x)),
    ],
    ['batch norm', [3, 2, 2, 4], new nn.BatchNorm(init, 4)],
    ['batch norm in evaluation', [3, 4], new nn.BatchNorm(init, 4).eval()],
    ['self-attention', [2, 3, 8], new nn.SelfAttention(init, 8, { heads: 2, causal: true })],
    ['a GRU', [2, 5, 3], new nn.Gru(init, 3, 4)],
    [
      'a residual block',
      [3, 4],
      new nn.Residual(new nn.LayerNorm(init, 4), new nn.Linear(init, 4, 4), nn.gelu),
    ],
    [
      'a Mamba-2 block',
      [2, 7, 4],
      new nn.Mamba2Block(new nn.Initializer(device), 4, { headDim: 4, stateDim: 3, chunk: 4 }),
    ],
    [
      'a Mamba-2 block with biases on its projections, and limited steps',
      [2, 7, 4],
      new nn.Mamba2Block(new nn.Initializer(device), 4, {
        ...{ headDim: 2, stateDim: 3, groups: 2, chunk: 4 },
        ...{ bias: true, convBias: false, eps: 0.1, dtLimit: [0.3, 1.5] },
      }),
    ],
  ])('%s', async (_, shape, layer) => {
    const parameters = [init.normal(shape, 1), ...layer.parameters().values()];
    for (const { value } of parameters.filter(({ shape }) => shape.length === 1)) {
      value.write(normalValues(value.length, init.source()));
    }
    await expectGradients(parameters, () => layer.forward(parameters[0]));
  });

  it('embedding, with a row looked up twice', async () => {
    const layer = new nn.Embedding(init, 4, 3);
    const rows = indices([3, 0, 3, 1], [2, 2]);
    await expectGradients([layer.weight], () => layer.forward(rows));
  });

  it('a linear layer with an adapter', async () => {
    const layer = nn.addLora(init, new nn.Linear(init, 4, 5), { rank: 2 });
    const { down, up } = layer.lora as nn.Lora;
    up.value.write(normalValues(10, init.source()));
    const x = init.normal([2, 3, 4], 1);
    await expectGradients([x, down, up], () => layer.forward(x));
  });

  it('a recomputed block', async () => {
    const block = new nn.Residual(new nn.LayerNorm(init, 4), new nn.Linear(init, 4, 4), nn.gelu);
    const x = init.normal([3, 4], 1);
    await expectGradients([x, ...block.parameters().values()], () => nn.recompute(block, x));
  });

  it('dropout', async () => {
    const x = init.normal([4, 5], 1);
    await expectGradients([x], () => new nn.Dropout(new nn.Initializer(device), 0.4).forward(x));
  });
});
