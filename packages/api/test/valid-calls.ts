// A valid call of every public function, constructor and method of these entry points, with every
// argument and option given.
import * as attention from '../src/attention.ts';
import * as backend from '../src/backend.ts';
import * as lowbit from '../src/index.ts';
import * as sequence from '../src/sequence.ts';

export const exported: Record<string, unknown> = {
  ...lowbit,
  ...attention,
  ...sequence,
  ...backend,
};

/** Data that may carry more, such as what the library made or a file holds. It stays whole. */
export const opaque = new WeakSet<object>();
const whole = <T extends object>(data: T) => (opaque.add(data), data);

export const device = await lowbit.openDevice('reference');

function normal(...shape: number[]) {
  const length = shape.reduce((count, size) => count * size);
  return device.tensor(lowbit.normalValues(length, { seed: length }), shape);
}

const x = normal(4, 4);
const row = normal(4);
const tokens = normal(1, 1, 4, 4);
const scheme = { kind: 'symmetric', bits: 8, per: 'row' } as const;
const quantized = whole(lowbit.quantize(x, scheme));
const source = { seed: 1, stream: 2, step: 3 };
const spec = { op: 'cumsum', outer: 4, length: 4, inner: 1 };
const expression = lowbit.lazy(x);

const ropeOptions = { dim: 4, positions: 64, base: 100, rotaryDim: 2, pairs: 'halves' } as const;
const rope = new attention.Rope(device, ropeOptions);
const scoring = { scale: 0.5, layout: 'heads-first', rope, smoothKeys: true } as const;
const attending = { ...scoring, causal: true, keyLengths: [3], granularity: 'token' };
const sample = { q: tokens, k: tokens, v: tokens };
const cacheOptions = { ...scoring, batch: 1, heads: 1, dim: 4, valueDim: 4, capacity: 64 };
const cache = new attention.KvCache(device, cacheOptions);
cache.append(tokens, tokens);

const stamp = new sequence.Stamp(device, { tokens: 4, highRows: 1 });
const sizes = { headDim: 2, stateDim: 2, groups: 1, chunk: 2 };
const heads = { a: [-1], skip: [1], dtBias: [0] };
const ssd = new sequence.Ssd(device, { ...heads, ...sizes });
const pairs = normal(1, 4, 1, 2);
const inputs = { x: pairs, dt: normal(1, 4, 1), b: pairs, c: pairs, state: normal(1, 1, 2, 2) };
const measuring = { scaleAxes: 'head', runningStates: true };
const block = {
  ...heads,
  norm: row,
  inProjection: normal(9, 4),
  convolution: normal(6, 2),
  convolutionBias: normal(6),
  gateNorm: normal(2),
  outProjection: normal(4, 2),
};
const model = new sequence.Mamba2(device, [block], sizes);
const u = normal(1, 4, 4);

/** An object of each class, on which its methods are called. */
export const instances: Record<string, object> = {
  Device: device,
  Tensor: normal(2, 2),
  Expression: expression,
  reference: backend.reference,
  Rope: rope,
  KvCache: cache,
  Stamp: stamp,
  StampLinear: new sequence.StampLinear(x),
  StampKvCache: new sequence.StampKvCache(stamp, tokens, tokens),
  Ssd: ssd,
  Mamba2: model,
};

const expressionMethods = [
  'square inverseOrZero abs sign sqrt exp log tanh floor round',
  'add sub mul div min max less lessEqual greater equal',
  'mulAdd clamp select',
].flatMap((names, count) =>
  names.split(' ').map((name) => [`Expression.${name}`, [x, 2].slice(0, count)] as const),
);

export const validCalls: Record<string, unknown[]> = {
  openDevice: ['reference', { threads: 1 }],
  selectBackend: [{ family: 'gemm', force: false }],
  assign: [normal(4, 4), expression],
  cast: [x, 'f16'],
  compute: [expression, 'i8'],
  computeAll: [[[expression, 'f32']]],
  concat: [[x, x], 1],
  dequantize: [quantized],
  errorMetrics: [[1], [2]],
  gather: [x, device.tensor([1], [1], 'i32'), 1],
  hadamard: [x, { axis: 0, block: 2 }],
  lazy: [x],
  linear: [x, x, normal(4)],
  matmul: [x, x, { transposeA: true, transposeB: false, result: 'f32' }],
  mm: [x, x, { transposeA: true, transposeB: false, result: 'f32' }],
  normalValues: [4, source, 2],
  permute: [x, [-1, 0]],
  prepack: [quantized, { transposeB: false }],
  quantize: [
    x,
    { kind: 'table', table: 'dynamic-signed', bits: 4, per: { block: 2 }, rounding: 'stochastic' },
    source,
  ],
  reduce: ['sum', x, [0]],
  slice: [x, 0, 1, 2],
  uniform: [source],
  'Device.empty': [[2], 'f32'],
  'Device.zeros': [[2], 'f32'],
  'Device.tensor': [[[1, 2]], [1, 2], 'i8'],
  'Device.upload': [whole({ dtype: 'u8', shape: [1], bytes: new Uint8Array(1) })],
  'Device.scope': [() => undefined],
  'Device.supports': [spec],
  'Device.run': [spec, whole({ x, y: normal(4, 4) }), whole({})],
  'Device.finish': [],
  'Device.memory': [],
  'Tensor.reshape': [[4]],
  'Tensor.write': [[1, 2, 3, 4]],
  'Tensor.writeBytes': [new Uint8Array(16)],
  'Tensor.read': [],
  'Tensor.readBytes': [],
  ...Object.fromEntries(expressionMethods),

  attention: [tokens, tokens, tokens, { ...attending, method: 'f32' }],
  attentionError: [sample, { ...attending, method: 'sage-t' }],
  chooseAttentionMethod: [[sample], { ...attending, threshold: 0.9, maxError: 0.1 }],
  simulateAttention: [
    ...[tokens, tokens, tokens],
    { ...attending, scoreFormat: 'e4m3', valueFormat: 'f16', accumulator: 'f16' },
  ],
  Rope: [device, ropeOptions],
  KvCache: [device, { ...cacheOptions, method: 'sage-t', valueLimit: 3 }],
  'KvCache.append': [tokens, tokens],
  'KvCache.attend': [tokens],
  'KvCache.truncate': [4],

  calibrateKlt: [[x], { exemptFirst: true }],
  errorBound: [[1], [4], 2],
  optimalBits: [[1], 4],
  smoothingFactors: [x, [x]],
  sqnr: [[1], [2]],
  Stamp: [
    device,
    {
      ...{ tokens: 4, transform: 'haar', highRows: 1, bits: [8, 4, 4, 4] },
      ...{ grid: [2, 2], levels: 1, exemptFirst: false },
    },
  ],
  'Stamp.energies': [x],
  'Stamp.quantize': [x, 2],
  'Stamp.dequantize': [stamp.quantize(x).map((blocks) => blocks.map(whole))],
  StampLinear: [
    x,
    {
      ...{ bias: row, weightBits: 8, clipWeights: false },
      ...{ featureBlock: 2, smoothing: row, hadamardBlock: 2 },
    },
  ],
  'StampLinear.forward': [x, stamp],
  StampKvCache: [stamp, tokens, tokens, { decodedBits: 8 }],
  'StampKvCache.append': [tokens, tokens],
  'StampKvCache.restore': [],
  Ssd: [device, { ...heads, ...sizes }],
  'Ssd.scan': [inputs, { precision: 'i8' }],
  'Ssd.calibrate': [[inputs], measuring],
  'Ssd.load': [whole(await ssd.calibrate([inputs]))],
  'Ssd.analyze': [inputs, { integerStages: ['chunkBmm'] }],
  Mamba2: [device, [block], sizes],
  'Mamba2.forward': [u, { precision: 'i8' }],
  'Mamba2.calibrate': [
    [u],
    { ...measuring, weightBits: 8, correction: 0.5, correctAfter: 'ssd', correctedBlocks: [0] },
  ],
  'Mamba2.load': [whole(await model.calibrate([u]))],

  codeTable: ['dynamic-signed', 4],
  operandsOf: [spec],
  runConformance: [device, { filter: /^sort of 1$/, onResult: () => undefined }],
};
