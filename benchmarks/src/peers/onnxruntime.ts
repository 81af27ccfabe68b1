import { bytesOf } from '@lowbit/core';
import { mapValues } from '../tensors.ts';
import { type OpenTarget, type Route, wallTimeNs } from '../workers/routes.ts';
import type { Outputs } from '../workload.ts';
import { peerInfo } from './common.ts';
import { peerRequire } from './npm-packages.ts';
import { type Data, type Graph, graphsOf } from './onnx-graphs.ts';

// The little that is used of two packages that need not be installed.
type Fetches = Record<string, { data: Data }>;
interface Session {
  run(feeds: Record<string, unknown>, fetches?: Fetches): Promise<Fetches>;
  release(): Promise<void>;
}
interface OnnxRuntime {
  env: { wasm: { numThreads: number }; versions: { common: string }; logLevel: string };
  Tensor: new (type: string, data: Data, dims: readonly number[]) => unknown;
  InferenceSession: { create(model: Uint8Array, options: object): Promise<Session> };
}
interface OnnxProto {
  onnx: { ModelProto: { encode(model: object): { finish(): Uint8Array } } };
}

/** ONNX's numbers for element types and attribute types. */
const elementTypes: Record<string, number> = { float32: 1, uint8: 2, int8: 3, int32: 6 };
const attributeTypes = { float: 1, int: 2 };

const typeOf = (data: Data) => data[Symbol.toStringTag].replace('Array', '').toLowerCase();

function modelOf({ nodes, feeds, constants = {}, results }: Graph): object {
  const valueInfo = (name: string, type: string, dims?: readonly number[]) => ({
    name,
    type: {
      tensorType: {
        elemType: elementTypes[type],
        shape: dims && { dim: dims.map((dimValue) => ({ dimValue })) },
      },
    },
  });
  const node = nodes.map(({ op, inputs, output, ints = {}, floats = {} }) => {
    const [opType, domain = ''] = op.split(':').reverse();
    const attribute = [
      ...Object.entries(ints).map(([name, i]) => ({ name, i, type: attributeTypes.int })),
      ...Object.entries(floats).map(([name, f]) => ({ name, f, type: attributeTypes.float })),
    ];
    return { opType, domain, input: inputs, output: [output], attribute };
  });
  return {
    irVersion: 10,
    opsetImport: [
      { domain: '', version: 23 },
      { domain: 'com.microsoft', version: 1 },
    ],
    graph: {
      name: 'workload',
      node,
      input: Object.entries(feeds).map(([name, { data, dims }]) =>
        valueInfo(name, typeOf(data), dims),
      ),
      output: Object.entries(results).map(([name, type]) => valueInfo(name, type)),
      initializer: Object.entries(constants).map(([name, { data, dims }]) => ({
        name,
        dims,
        dataType: elementTypes[typeOf(data)],
        rawData: bytesOf(data),
      })),
    },
  };
}

export function openOnnxRuntime(
  build: 'onnxruntime-web' | 'onnxruntime-node',
  threads: number,
): OpenTarget {
  const require = peerRequire(build, 'onnx-proto');
  const ort = require(build) as OnnxRuntime;
  const { onnx } = require('onnx-proto') as OnnxProto;
  const web = build === 'onnxruntime-web';
  if (web) ort.env.wasm.numThreads = threads;
  const options = {
    executionProviders: [web ? 'wasm' : 'cpu'],
    graphOptimizationLevel: 'all',
    intraOpNumThreads: threads,
    enableCpuMemArena: true,
    enableMemPattern: true,
    logSeverityLevel: 4,
  };

  async function routeOf(graph: Graph): Promise<Route> {
    const session = await ort.InferenceSession.create(
      onnx.ModelProto.encode(modelOf(graph)).finish(),
      options,
    );
    const feeds = mapValues(
      graph.feeds,
      ({ data, dims }) => new ort.Tensor(typeOf(data), data, dims),
    );
    let run = () => session.run(feeds);
    return {
      async outputs() {
        // The WebAssembly build would copy such outputs in, and never back out.
        if (!web) {
          const preallocated = await run();
          for (const { data } of Object.values(preallocated)) data.fill(0);
          run = () => session.run(feeds, preallocated);
        }
        const results = mapValues(await run(), ({ data }) => data);
        return graph.outputsOf?.(results) ?? (results as Outputs);
      },
      timeNs: (count) =>
        wallTimeNs(async () => {
          for (let i = 0; i < count; i++) await run();
        }),
      dispose: () => session.release(),
    };
  }

  return {
    info: peerInfo(build, ort.env.versions.common, threads),
    routes: async ({ name }, problem) =>
      mapValues(await graphsOf[name](problem), (graph) => () => routeOf(graph())),
    close: () => Promise.resolve(),
  };
}
