// Each workload as ONNX graphs. Where the runtime offers several operators for the work, all are
// tried. Layouts are changed beforehand and are not timed.
import { floatsOf, mapValues } from '../tensors.ts';
import type { Outputs, Problem } from '../workload.ts';
import { causalMask, checkEveryQuerySees, int8Product, transposed } from './common.ts';

export type Data = Float32Array | Int8Array | Uint8Array | Int32Array;

export interface Value {
  data: Data;
  dims: readonly number[];
}

export interface GraphNode {
  /** `Operator`, or `domain:Operator`. */
  op: string;
  inputs: string[];
  output: string;
  ints?: Record<string, number>;
  floats?: Record<string, number>;
}

export interface Graph {
  nodes: GraphNode[];
  feeds: Record<string, Value>;
  /** Part of the model, so the runtime may pack them once. */
  constants?: Record<string, Value>;
  /** The type of each result. */
  results: Record<string, 'float32' | 'int32'>;
  /** By default the results are the outputs. */
  outputsOf?(results: Record<string, Data>): Outputs;
}

type Graphs = Record<string, () => Graph>;

const floatFeeds = ({ inputs }: Problem) =>
  mapValues(inputs, (tensor) => ({ data: floatsOf(tensor), dims: tensor.shape }));

function gemm(problem: Problem): Graphs {
  const { a, b } = floatFeeds(problem);
  const [n, k] = b.dims;
  const results = { c: 'float32' } as const;
  return {
    Gemm: () => ({
      nodes: [{ op: 'Gemm', inputs: ['a', 'b'], output: 'c', ints: { transB: 1 } }],
      feeds: { a, b },
      results,
    }),
    MatMul: () => ({
      nodes: [{ op: 'MatMul', inputs: ['a', 'b'], output: 'c' }],
      feeds: { a, b: { data: transposed(b.data, n, k), dims: [k, n] } },
      results,
    }),
  };
}

/** Signed and unsigned codes take different kernels, and on AVX2 the quickest can saturate. */
async function gemmInt8({ inputs, params }: Problem): Promise<Graphs> {
  const { m, n, k } = params as Record<string, number>;
  const product = await int8Product(inputs);
  const columns = transposed(product.b, n, k);
  const side = (codes: Int8Array, dims: number[], unsigned: boolean) => ({
    codes: { data: unsigned ? Uint8Array.from(codes, (code) => code + 128) : codes, dims },
    zero: { data: unsigned ? Uint8Array.of(128) : Int8Array.of(0), dims: [] },
  });
  const graph = (aUnsigned: boolean, bUnsigned: boolean) => (): Graph => {
    const [a, b] = [side(product.a, [m, k], aUnsigned), side(columns, [k, n], bUnsigned)];
    return {
      nodes: [{ op: 'MatMulInteger', inputs: ['a', 'b', 'aZero', 'bZero'], output: 'sums' }],
      feeds: { a: a.codes, ...(!params.prepacked && { b: b.codes }) },
      constants: { aZero: a.zero, bZero: b.zero, ...(params.prepacked === true && { b: b.codes }) },
      results: { sums: 'int32' },
      outputsOf: ({ sums }) => ({ c: product.scale(sums) }),
    };
  };
  return {
    'MatMulInteger u8s8': graph(true, false),
    'MatMulInteger u8u8': graph(true, true),
    'MatMulInteger s8s8': graph(false, false),
  };
}

function linearStep(problem: Problem): Graphs {
  const nodes: GraphNode[] = [
    { op: 'Gemm', inputs: ['x', 'w'], output: 'y', ints: { transB: 1 } },
    { op: 'Gemm', inputs: ['dy', 'w'], output: 'dx' },
    { op: 'Gemm', inputs: ['dy', 'x'], output: 'dw', ints: { transA: 1 } },
  ];
  return {
    Gemm: () => ({
      nodes,
      feeds: floatFeeds(problem),
      results: { y: 'float32', dx: 'float32', dw: 'float32' },
    }),
  };
}

function attention(problem: Problem): Graphs {
  checkEveryQuerySees(problem.params);
  const { batch, heads, kvHeads, seq, keys, dim, valueDim } = problem.params as Record<
    string,
    number
  >;
  const { causal } = problem.params;
  const { q, k, v } = floatFeeds(problem);
  const results = { out: 'float32' } as const;
  const mask = () => ({ mask: { data: causalMask(seq, keys), dims: [seq, keys] } });
  // The operators' own causal masks start at the first key, which is the same only for equal lengths.
  const needsMask = causal && seq !== keys;
  const graphs: Graphs = {
    Attention: () => ({
      nodes: [
        {
          op: 'Attention',
          inputs: ['q', 'k', 'v', ...(needsMask ? ['mask'] : [])],
          output: 'out',
          ints: { is_causal: Number(causal && !needsMask) },
        },
      ],
      feeds: { q, k, v, ...(needsMask && mask()) },
      results,
    }),
    MatMul: () => {
      // An axis for the heads of a group lets K and V be broadcast over it.
      const grouped = ({ data, dims }: Value, size: number) => ({
        data,
        dims: [batch, kvHeads, size, ...dims.slice(2)],
      });
      return {
        nodes: [
          {
            op: 'com.microsoft:FusedMatMul',
            inputs: ['q', 'k'],
            output: 'scores',
            ints: { transB: 1 },
            floats: { alpha: dim ** -0.5 },
          },
          ...(causal ? [{ op: 'Add', inputs: ['scores', 'mask'], output: 'masked' }] : []),
          { op: 'Softmax', inputs: [causal ? 'masked' : 'scores'], output: 'weights' },
          { op: 'MatMul', inputs: ['weights', 'v'], output: 'out' },
        ],
        feeds: {
          q: grouped(q, heads / kvHeads),
          k: grouped(k, 1),
          v: grouped(v, 1),
          ...(causal === true && mask()),
        },
        results,
      };
    },
  };
  if (heads !== kvHeads || needsMask) return graphs;
  const byToken = ({ data }: { data: Float32Array }, tokens: number, width: number) => ({
    data: transposed(data, heads, tokens, width),
    dims: [batch, tokens, heads * width],
  });
  graphs.MultiHeadAttention = () => ({
    nodes: [
      {
        op: 'com.microsoft:MultiHeadAttention',
        inputs: ['q', 'k', 'v'],
        output: 'out',
        ints: { num_heads: heads, unidirectional: Number(causal) },
      },
    ],
    feeds: { q: byToken(q, seq, dim), k: byToken(k, keys, dim), v: byToken(v, keys, valueDim) },
    results,
    outputsOf: ({ out }) => ({ out: transposed(out as Float32Array, seq, heads, valueDim) }),
  });
  return graphs;
}

export const graphsOf: Record<string, (problem: Problem) => Graphs | Promise<Graphs>> = {
  'gemm/f32': gemm,
  'gemm/int8': gemmInt8,
  'fqt/f32': linearStep,
  'attention/f32': attention,
};
