// TANGO's two choices: the bit width, and whether heads share a sparse kernel.
import {
  checkArguments,
  checkInstance,
  checkInteger,
  checkTensor,
  concat,
  lazy,
  LowbitError,
  type QuantizedTensor,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { decoded } from '@lowbit/fqt/codes';
import { checkDeviceGraph, type DeviceGraph } from '../device-graph.ts';
import { Engine } from '../engine.ts';
import { GraphNetwork } from '../network.ts';
import { spmm } from '../sparse.ts';
import { quantizePerTensor } from './tango.ts';

const epsilon = 5e-4;
const acceptedError = 0.3;
const widths = [2, 3, 4, 5, 6, 7, 8];

/** The mean of `|x - y| / (|x| + |y| + ε)`, with `y` decoded. Unlike the paper's, it has no pole. */
export function quantizationError(x: Tensor, quantized: QuantizedTensor): Tensor {
  const y = decoded(quantized);
  const size = lazy(x).abs().add(y.abs()).add(epsilon);
  return reduce('sum', y.sub(x).abs().div(size).div(x.length)).reshape([1]);
}

/** The fewest bits at which the first layer's output has an error of at most 0.3, or else 8. */
export async function chooseBits(model: GraphNetwork, features: Tensor) {
  checkArguments('chooseBits(model, features)', arguments, 2);
  checkInstance('model', model, GraphNetwork, 'a GraphNetwork');
  checkTensor('features', features);
  const measured = features.device.scope(() => {
    const y = model.predictBy(new Engine(model.graph), features, 1);
    return concat(
      widths.map((bits) => y.device.scope(() => quantizationError(y, quantizePerTensor(y, bits)))),
      0,
    );
  });
  const errors = await measured.read().finally(() => measured.dispose());
  if (!errors.every(Number.isFinite)) {
    throw new LowbitError('non-finite', "the first layer's output has NaN or infinity");
  }
  return {
    bits: widths.find((_, index) => errors[index] <= acceptedError) ?? 8,
    errors: Object.fromEntries(widths.map((bits, index) => [bits, errors[index]])),
  };
}

/** Times both forms of the sparse product on this graph and device. They give the same result. */
export async function fasterPerHead(
  graph: DeviceGraph,
  heads: number,
  width: number,
): Promise<boolean> {
  checkArguments('fasterPerHead(graph, heads, width)', arguments, 3);
  checkDeviceGraph('graph', graph);
  checkInteger('width', width, 1, 2 ** 24);
  checkInteger('heads', heads, 1, width);
  const { device, nodes, edges } = graph;
  const bestMs = [Infinity, Infinity];
  for (let turn = 0; turn < 6; turn++) {
    await device.finish();
    const start = performance.now();
    device.scope(() => {
      const [x, weights] = [device.zeros([nodes, width], 'i8'), device.zeros([edges, heads], 'i8')];
      spmm(graph.adjacency('into'), x, { weights, perHead: turn % 2 === 1 });
    });
    await device.finish();
    bestMs[turn % 2] = Math.min(bestMs[turn % 2], performance.now() - start);
  }
  return bestMs[1] < bestMs[0];
}
