import {
  bitsOf,
  codeType,
  type CodeFormat,
  dequantize,
  type Device,
  errorMetrics,
  groupCount,
  groupLayout,
  quantize,
  type Rounding,
  type Scheme,
  storedBytes,
} from '@lowbit/core';
import {
  compareWithExcerpt,
  fillFromExcerpt,
  repeatingExcerpt,
  takeExcerpt,
  wholeOf,
} from '../checks/excerpt.ts';
import { onReference } from '../checks/on-reference.ts';
import { param, type ParamSpecs } from '../params.ts';
import { f32Tensor, floatsOf, uploadF32 } from '../tensors.ts';
import {
  defineWorkload,
  type Inputs,
  type Outputs,
  type Problem,
  type Workload,
} from '../workload.ts';

type Settings = Record<'rows' | 'cols' | 'bits' | 'block', number> & { rounding: Rounding };
type Per = 'tensor' | 'row' | 'column' | 'block';

const formats = {
  symmetric: (bits) => ({ kind: 'symmetric', bits }),
  affine: (bits) => ({ kind: 'affine', bits }),
  dynamic: (bits) => ({ kind: 'table', bits, table: 'dynamic-signed' }),
} satisfies Record<string, (bits: number) => CodeFormat>;

const excerptOf = ({ rows, cols, block = 1 }: Settings) => repeatingExcerpt(rows, cols, block);

function generate(settings: Settings): Inputs {
  const { rows, cols } = settings;
  const x = new Float32Array(rows * cols);
  fillFromExcerpt(x, excerptOf(settings), 0);
  return { x: f32Tensor(x, [rows, cols]) };
}

function quantizer(device: Device, scheme: Scheme, { inputs, seed }: Problem<Settings>) {
  const x = uploadF32(device, inputs.x);
  const random = scheme.rounding === 'stochastic' ? { seed } : undefined;
  return () => quantize(x, scheme, random);
}

async function check(scheme: Scheme, { y }: Outputs, problem: Problem<Settings>) {
  const excerpt = problem.generated ? excerptOf(problem.params) : wholeOf(problem.inputs.x.shape);
  const exact = takeExcerpt(floatsOf(problem.inputs.x), excerpt);
  const stochastic = scheme.rounding === 'stochastic';
  const inputs = { x: f32Tensor(exact, excerpt.shape) };
  const { expected } = await onReference((device) => ({
    expected: dequantize(quantizer(device, scheme, { ...problem, inputs })()),
  }));
  return {
    wrong: compareWithExcerpt(excerpt, { label: 'y', actual: y, expected, exact, stochastic }),
    error: errorMetrics(takeExcerpt(y, excerpt), exact),
  };
}

/** The two workloads of one scheme. Both give `y`, the values after a round trip. */
function schemeWorkloads(kind: keyof typeof formats, per: Per): Workload[] {
  const schemeOf = ({ bits, block, rounding }: Settings): Scheme => ({
    ...formats[kind](bits),
    per: per === 'block' ? { block } : per,
    rounding,
  });
  const params = {
    rows: param.size(1024),
    cols: param.size(1024),
    bits: param.integer(8, kind === 'affine' ? 1 : 2, 8),
    ...(per === 'block' && { block: param.size(128) }),
  } as ParamSpecs<Settings>;
  const large = { rows: 4096, cols: 4096 };
  const gpu = kind === 'affine' ? [] : [{ rows: 8192, cols: 8192 }];
  const common = {
    inputs: { x: ['...rows', 'cols'] },
    outputs: { y: ['...rows', 'cols'] },
    generate,
    cost(settings: Settings) {
      const { rows, cols } = settings;
      const scheme = schemeOf(settings);
      const scaleBytes =
        groupCount(groupLayout([rows, cols], scheme.per)) * (kind === 'affine' ? 8 : 4);
      return {
        ops: 0,
        bytesMoved: Math.ceil(rows * cols * (4 + bitsOf(codeType(scheme)) / 8)) + scaleBytes,
      };
    },
    check: (outputs: Outputs, problem: Problem<Settings>) =>
      check(schemeOf(problem.params), outputs, problem),
  };
  return [
    defineWorkload<Settings>({
      ...common,
      name: `quantize/${kind}-${per}`,
      summary: `f32 to packed ${kind} codes, with a scale for each ${per}`,
      params: { ...params, rounding: param.choice('nearest', 'stochastic') },
      suites: { full: [large, { ...large, bits: 4 }, { ...large, rounding: 'stochastic' }], gpu },
      prepare(device, problem) {
        const encode = quantizer(device, schemeOf(problem.params), problem);
        const encoded = encode();
        return {
          run: () => void encode(),
          outputs: () => ({ y: dequantize(encoded) }),
          stateBytes: () => storedBytes(encoded),
        };
      },
    }),
    defineWorkload<Settings>({
      ...common,
      name: `dequantize/${kind}-${per}`,
      summary: `packed ${kind} codes, with a scale for each ${per}, to f32`,
      params,
      suites: { full: [large, { ...large, bits: 4 }], gpu: per === 'block' ? gpu : [] },
      prepare(device, problem) {
        const encoded = device.scope(() => quantizer(device, schemeOf(problem.params), problem)());
        return { run: () => ({ y: dequantize(encoded) }), stateBytes: () => storedBytes(encoded) };
      },
    }),
  ];
}

const granularities: Per[] = ['tensor', 'row', 'column', 'block'];

const pairs = [
  ...granularities.map((per) => schemeWorkloads('symmetric', per)),
  ...granularities.map((per) => schemeWorkloads('affine', per)),
  schemeWorkloads('dynamic', 'block'),
];

export const quantizeWorkloads = [
  ...pairs.map(([encode]) => encode),
  ...pairs.map(([, decode]) => decode),
];
