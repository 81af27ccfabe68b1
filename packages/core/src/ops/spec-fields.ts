// The fields of each op's spec, so that one that no kernel would read is refused.
import type { OpName, SpecOf } from './index.ts';

const alongAxis = ['outer', 'length', 'inner'] as const;
const attentionSizes = ['batch', 'heads', 'kvHeads', 'queries', 'dim', 'valueDim'] as const;
const attentionKernel = [
  'precision',
  'queryGroup',
  'keyGroup',
  'keyCapacity',
  'scaledValues',
] as const;
const multihead = [...attentionSizes, 'keys', 'causal', 'keyLengths', 'rope'] as const;
const matrices = ['batch', 'rows', 'cols'] as const;
const program = ['shape', 'inputs', 'constants', 'instructions', 'outputs'] as const;
const geometry = ['batch', 'size', 'channels', 'window', 'stride', 'padding'] as const;
const indexedRows = ['outer', 'rows', 'cols', 'count'] as const;
const graph = ['rows', 'edges', 'heads'] as const;
const graphFeatures = [...graph, 'sources', 'cols', 'features'] as const;
const product = ['batch', 'm', 'n', 'k', 'a', 'b'] as const;
const step = ['gated', 'safeguards'] as const;
const ruleStep = [...step, 'rule', 'weights', 'split', 'grad', 'state', 'varianceFloor'] as const;

const fields = {
  attention: [...attentionSizes, 'keys', 'causal', ...attentionKernel],
  'attention-backward': [...attentionSizes, 'keys', 'causal', 'keyLengths'],
  'attention-forward': [...attentionSizes, 'causal', ...attentionKernel, 'keyLengths', 'logSumExp'],
  'biased-product': ['product'],
  'block-gemm': product,
  'cache-append': ['heads', 'tokens', 'capacity', 'dim', 'valueDim', 'valueType'],
  center: matrices,
  'center-quantize': [...matrices, 'groupRows'],
  convert: ['length', 'from', 'to', 'scaledRow'],
  copy: ['dtype', 'length', 'offset', 'shape', 'strides'],
  'cross-entropy': ['rows', 'classes', 'gradient'],
  cumsum: alongAxis,
  dequantize: [...matrices, 'group', 'format'],
  'edge-softmax': [...graph, 'pass'],
  'encoding-attention': [
    ...attentionSizes,
    'keys',
    'causal',
    'precision',
    'queryGroup',
    'keyGroup',
    'smoothKeys',
  ],
  'encoding-gemm': ['m', 'n', 'k', 'bits', 'rounding', 'aScales'],
  fold: geometry,
  gather: [...indexedRows, 'dtype'],
  gemm: [...product, 'result'],
  hadamard: alongAxis,
  'hadamard-quantize': [...matrices, 'dtype', 'per', 'block', 'bits', 'rounding'],
  'linear-decode': ['length', 'bits'],
  'linear-encode': ['length', 'bits', 'rounding', 'accumulate'],
  'lpmm-step': [...step, 'rule', 'length', 'bits', 'rounding'],
  map: program,
  merge: ['length', 'split'],
  'multihead-attention': multihead,
  'multihead-attention-backward': multihead,
  'optimizer-step': [...ruleStep, 'shape'],
  'optimizer-step-list': [...ruleStep, 'shapes', 'scaled'],
  paste: ['dtype', 'outer', 'length', 'targetLength', 'offset'],
  'paste-at': ['dtype', 'outer', 'length', 'targetLength'],
  peak: ['arithmetic', 'lanes', 'depth'],
  prepack: ['n', 'k', 'dtype', 'layout'],
  quantize: [...matrices, 'group', 'format', 'rounding'],
  'quantizing-gemm': ['matrices', 'products'],
  reduce: [...program, 'axis'],
  'rms-norm': ['rows', 'cols'],
  'rms-norm-backward': ['rows', 'cols'],
  rope: ['outer', 'tokens', 'dim', 'positions', 'rotaryDim', 'pairs', 'inverse'],
  'scatter-add': indexedRows,
  sddmm: [...graphFeatures, 'combine'],
  'smmf-step': [...step, 'rows', 'cols', 'firstMoment'],
  sort: ['length'],
  split: ['length', 'split'],
  spmm: [...graphFeatures, 'batch', 'weights', 'edgeIds', 'rowScales', 'colScales'],
  ssd: ['batch', 'tokens', 'heads', 'headDim', 'groups', 'stateDim', 'chunk', 'precision'],
  'sum-squares': ['dtype', 'lengths'],
  swiglu: ['length'],
  'swiglu-backward': ['length'],
  unfold: [...geometry, 'dtype', 'filled'],
  'widening-gemm': product,
} as const;

type Unlisted<Op extends OpName> = Exclude<keyof SpecOf<Op>, 'op' | (typeof fields)[Op][number]>;

/** Where a spec has a field that its list lacks, the type checker names it here. */
export const specFields: {
  [Op in OpName]: [Unlisted<Op>] extends [never] ? readonly string[] : Unlisted<Op>;
} = fields;
