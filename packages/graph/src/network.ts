import {
  badInput,
  checkArguments,
  checkChoice,
  checkFields,
  checkFlag,
  checkInteger,
  checkNumbers,
  type HostTensor,
} from '@lowbit/core';
import {
  Dropout,
  type Initializer,
  type Input,
  Module,
  type ModuleState,
  type Parameter,
  scoped,
  type Variable,
} from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import { checkInitializer } from './arguments.ts';
import { checkDeviceGraph, type DeviceGraph } from './device-graph.ts';
import { Engine } from './engine.ts';
import { layerKinds, lazyAdd, lazyRelu, type NetworkKind, unitRows } from './layers.ts';
import { Tango, type TangoOptions } from './tango/tango.ts';

/** The architecture of a `GraphNetwork`, and how it trains. */
export interface NetworkOptions {
  kind: NetworkKind;
  /** The features of the input, of each hidden layer and of the output. */
  sizes: readonly number[];
  /** Of the hidden layers of a GAT, which share out their features. Default 4. */
  heads?: number;
  /** After every ReLU, those inside a GIN's layers included. Default 0. */
  dropout?: number;
  /** For a GIN: scales each node's sum to a root mean square of 1, whatever its degree. Default false. */
  normalizeSums?: boolean;
  /** Default false. */
  bias?: boolean;
  /** Trains by TANGO. Evaluation stays in f32. */
  tango?: TangoOptions | boolean;
}

/** Graph layers with a ReLU between each two. */
export class GraphNetwork extends Module {
  readonly kind: NetworkKind;
  readonly weights: Parameter[][];
  readonly biases: Parameter[];
  readonly dropout: Dropout;
  readonly tango?: Tango;
  readonly normalizeSums: boolean;

  constructor(
    init: Initializer,
    /** Assign another to run on that. The caller disposes it. */
    public graph: DeviceGraph,
    options: NetworkOptions,
  ) {
    super();
    checkArguments('GraphNetwork(init, graph, options)', arguments, 3);
    checkInitializer(init);
    checkDeviceGraph('graph', graph);
    checkFields('GraphNetwork', options, [
      'kind',
      'sizes',
      'heads',
      'dropout',
      'normalizeSums',
      'bias',
      'tango',
    ]);
    const {
      kind,
      sizes,
      heads = 4,
      dropout = 0,
      normalizeSums = false,
      bias = false,
      tango = false,
    } = options;
    checkNumbers('sizes', sizes);
    checkFlag('bias', bias);
    checkFlag('normalizeSums', normalizeSums);
    checkChoice('kind', kind, Object.keys(layerKinds));
    checkInteger('the number of sizes', sizes.length, 2, 65);
    checkInteger('heads', heads, 1, 1024);
    for (const size of sizes) checkInteger('the size of a layer', size, 1, 2 ** 24);
    const uneven = sizes.slice(1, -1).find((size) => kind === 'gat' && size % heads !== 0);
    if (uneven) throw badInput(`${heads} heads cannot share ${uneven} features evenly`);
    if (normalizeSums && kind !== 'gin') throw badInput(`normalizeSums is for gin, not ${kind}`);
    this.kind = kind;
    this.normalizeSums = normalizeSums;
    this.dropout = new Dropout(init, dropout);
    const source = init.source();
    this.tango = tango === false ? undefined : new Tango(source, tango === true ? {} : tango);
    this.weights = Array.from(sizes)
      .slice(1)
      .map((outputs, layer) =>
        layerKinds[kind].weights(init, {
          inputs: sizes[layer],
          outputs,
          heads: layer + 2 < sizes.length ? heads : 1,
        }),
      );
    this.biases = bias
      ? Array.from(sizes)
          .slice(1)
          .map((outputs) => init.constant([outputs], 0))
      : [];
  }

  /** `[nodes, inputs]` to `[nodes, outputs]`. */
  forward(x: Input): Variable {
    checkArguments("a GraphNetwork's forward(x), which runs on its field graph,", arguments, 1);
    const { graph, tango, weights, training } = this;
    checkDeviceGraph("the model's graph", graph);
    const quantized = training && tango ? weights.length - Number(!tango.lastLayer) : 0;
    return this.through(x, (layer) => new Engine(graph, layer < quantized ? tango : undefined));
  }

  /** The output of the first `count` layers, before any ReLU. @internal */
  through(x: Input, engineOf: (layer: number) => Engine, count = this.weights.length): Variable {
    const input = variableOf(x);
    const engine = engineOf(count - 1);
    const wanted = [engine.graph.nodes, this.weights[0][0].shape[1]];
    if (input.shape.join() !== wanted.join()) {
      throw badInput(
        `the features must be [${wanted.join(', ')}], not [${input.shape.join(', ')}]`,
      );
    }
    const activate = (hidden: Variable) => this.dropout.forward(lazyRelu(hidden));
    return scoped(input.device, () => {
      const before = count === 1 ? input : activate(this.through(input, engineOf, count - 1));
      const y = layerKinds[this.kind].apply(engine, before, this.weights[count - 1], (sums) =>
        activate(this.normalizeSums ? unitRows(sums) : sums),
      );
      return this.biases.length > 0 ? lazyAdd(y, this.biases[count - 1]) : y;
    });
  }

  /** As `predict`, on one engine. @internal */
  predictBy(engine: Engine, x: Input, layers?: number) {
    const { training } = this.dropout;
    this.dropout.training = false;
    try {
      return engine.graph.device.scope(() => this.through(x, () => engine, layers).value);
    } finally {
      this.dropout.training = training;
    }
  }

  override ownState(): ModuleState | undefined {
    return (
      this.tango && { tensors: {}, counters: { draws: this.tango.draws, bits: this.tango.bits } }
    );
  }

  override loadOwnState({ counters }: ModuleState<HostTensor>): void {
    if (this.tango) Object.assign(this.tango, counters);
  }
}
