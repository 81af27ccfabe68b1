// A calibrated network on one graph.
import {
  assign,
  badInput,
  checkArguments,
  checkTensor,
  compute,
  describeTensor,
  dispose,
  type Expression,
  type FloatTensor,
  gather,
  lazy,
  linear,
  quantize,
  type QuantizedTensor,
  reduce,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import { taintOf } from '@lowbit/fqt/codes';
import type { Variable } from '@lowbit/nn';
import { Activation, variableOf } from '@lowbit/nn/variable';
import { checkCodes } from '../arguments.ts';
import type { Aggregation, DeviceGraph } from '../device-graph.ts';
import { Engine } from '../engine.ts';
import type { GraphNetwork } from '../network.ts';
import {
  aggregateCodes,
  type Bits,
  combineInSteps,
  type EdgeCodes,
  inSteps,
  inverseOf,
  quantizeEdges,
} from './aggregation.ts';
import { forEachSlab } from './slabs.ts';

/** The tensors of a dense product. `scales` and `offsets` are `[nodes, 1]`. */
export interface Combination {
  readonly weight: QuantizedTensor;
  readonly scales: Tensor;
  readonly offsets: Tensor;
}

/** The tensors of a sparse product. Attention makes its edge codes as it runs. */
export interface Absorption {
  readonly steps: Tensor;
  readonly nodeScales?: Tensor;
  readonly edges?: EdgeCodes;
}

export interface Plan {
  readonly bits: Bits;
  /** Whether ranges are measured on each pass, in place of those above. */
  readonly dynamic: boolean;
  readonly combinations: readonly Combination[];
  readonly absorptions: readonly Absorption[];
}

/** `weights` for each edge, times the scale of the node that it comes from. */
export function absorbed(
  graph: DeviceGraph,
  weights: Expression,
  heads: number,
  nodeScales?: Tensor,
): Tensor {
  const product = graph.device.empty([graph.edges, heads]);
  assign(
    product,
    nodeScales ? weights.mul(gather(nodeScales, graph.adjacency('into').columns)) : weights,
  );
  return product;
}

const schemeOf = ({ bits }: Plan) => ({ kind: 'affine', bits, per: 'row' }) as const;

function encode(x: Variable, plan: Plan, { scales, offsets }: Combination): QuantizedTensor {
  const scheme = schemeOf(plan);
  if (plan.dynamic) return quantize(x.value, scheme);
  const codes = compute(x.lazy.sub(offsets).mul(inverseOf(scales)), `i${plan.bits}`);
  return { scheme, scales, offsets, codes };
}

/** Also gives 0, or NaN if `x` is not finite. */
function encodeAndCheck(x: Tensor, plan: Plan, site: Combination): [QuantizedTensor, Tensor] {
  if (plan.dynamic) return [quantize(x, schemeOf(plan)), taintOf(x)];
  const { scales, offsets } = site;
  const [codes, taint] = [x.device.empty(x.shape, `i${plan.bits}`), x.device.zeros([1, 1])];
  const inverse = inverseOf(scales);
  forEachSlab(x, (slabOf) => {
    assign(slabOf(codes), lazy(slabOf(x)).sub(slabOf(offsets)).mul(slabOf(inverse)));
    assign(taint, lazy(taint).add(taintOf(slabOf(x))));
  });
  return [{ scheme: schemeOf(plan), codes, scales, offsets }, taint];
}

/** One pass. It takes the plan's products in the order in which calibration met them. */
class IntegerEngine extends Engine {
  #combined = 0;
  #aggregated = 0;

  constructor(
    graph: DeviceGraph,
    private readonly plan: Plan,
    private readonly features: { variable: Variable; codes: QuantizedTensor },
  ) {
    super(graph);
  }

  override combine(x: Variable): Variable {
    const site = this.plan.combinations[this.#combined++];
    return variableOf(x.device.scope(() => linear(this.#codesOf(x, site), site.weight)));
  }

  override convolve(x: Variable, weight: Variable, aggregation: Aggregation): Variable {
    const { graph, plan } = this;
    if (plan.dynamic) return super.convolve(x, weight, aggregation);
    const site = plan.combinations[this.#combined++];
    const { steps, nodeScales, edges } = plan.absorptions[this.#aggregated++];
    const codes = x.device.scope(() =>
      combineInSteps(this.#codesOf(x, site), site.weight, steps, plan.bits, nodeScales),
    );
    return variableOf(aggregateCodes(graph, edges as EdgeCodes, codes, steps));
  }

  protected override aggregate(z: Variable): Variable {
    const site = this.plan.absorptions[this.#aggregated++];
    return this.#product(z, site, site.edges as EdgeCodes);
  }

  protected override aggregateByAttention(z: Variable, scores: Variable): Variable {
    const { graph, plan } = this;
    const site = plan.absorptions[this.#aggregated++];
    const edges = z.device.scope(() => {
      const { coefficients } = this.attention(scores.value);
      return quantizeEdges(
        graph,
        absorbed(graph, lazy(coefficients), coefficients.shape[1], site.nodeScales),
        plan.bits,
      );
    });
    return this.#product(z, site, edges);
  }

  #codesOf(x: Variable, site: Combination): QuantizedTensor {
    return x === this.features.variable ? this.features.codes : encode(x, this.plan, site);
  }

  #product(z: Variable, { steps, nodeScales }: Absorption, edges: EdgeCodes): Variable {
    const { bits, dynamic } = this.plan;
    const { codes, scales } = dynamic
      ? quantize(z.value, { kind: 'symmetric', bits, per: 'column' })
      : { codes: compute(inSteps(z.lazy, steps, bits, nodeScales), `i${bits}`), scales: steps };
    return variableOf(aggregateCodes(this.graph, edges, codes, scales));
  }
}

/** Get one from `TopGq.on`. */
export class QuantizedNetwork {
  readonly #model: GraphNetwork;
  readonly #plan: Plan;
  readonly #floats: readonly Tensor[];

  /** @internal */
  constructor(
    model: GraphNetwork,
    readonly graph: DeviceGraph,
    plan: Plan,
    /** The tensors of `model` that are this network's own. */
    floats: readonly Tensor[],
    /** The nodes whose ranges are interpolated. */
    readonly unseenNodes: number,
  ) {
    this.#model = model;
    this.#plan = plan;
    this.#floats = floats;
  }

  /** Of the weights, edge values and ranges. */
  get storedBytes(): number {
    return storedBytes(this.#plan);
  }

  /** The features as codes, for a caller who keeps them. Dispose of them with `dispose`. */
  encode(features: Tensor): QuantizedTensor {
    checkArguments('encode(features)', arguments, 1);
    checkTensor('features', features);
    const [first] = this.#plan.combinations;
    if (features.shape.length !== 2 || features.shape[0] !== this.graph.nodes) {
      throw badInput(
        `the graph has ${this.graph.nodes} nodes, but the features are ${describeTensor(features)}`,
      );
    }
    return features.device.scope(() => {
      const [{ scheme, codes, scales, offsets = first.offsets }, taint] = encodeAndCheck(
        features,
        this.#plan,
        first,
      );
      // Clamping would hide NaN and infinity, so the scales carry them.
      const column = (values: Tensor) =>
        compute(lazy(values.reshape([values.length, 1])).add(taint));
      return { scheme, codes, scales: column(scales), offsets: column(offsets) };
    });
  }

  /** `[nodes, outputs]`. If a feature is not finite, all of it is NaN. */
  predict(features: Tensor | QuantizedTensor): FloatTensor {
    checkArguments('predict(features)', arguments, 1);
    const { graph } = this;
    if (!(features instanceof Tensor)) {
      checkCodes('features that are no tensor', features);
      const { kind, bits, per } = features.scheme;
      if (kind !== 'affine' || per !== 'row' || bits !== this.#plan.bits)
        throw badInput("the codes must be those of this network's encode");
    }
    return graph.device.scope(() => {
      const codes = features instanceof Tensor ? this.encode(features) : features;
      const variable = new Activation(
        graph.device,
        lazy(codes.codes).mulAdd(codes.scales, codes.offsets ?? 0),
      );
      const y = this.#model.predictBy(
        new IntegerEngine(graph, this.#plan, { variable, codes }),
        variable,
      );
      assign(y, lazy(y).add(taintOf(codes.scales)));
      return y;
    });
  }

  /** For each sparse product with fixed weights, the share of the edges whose code is 0. */
  async lostEdgeShares(): Promise<number[]> {
    const fixed = this.#plan.absorptions.flatMap(({ edges }) => edges?.codes ?? []);
    const counts = fixed.map((codes) => reduce('sum', lazy(codes).equal(0)));
    const read = await Promise.all(counts.map((count) => count.read())).finally(() =>
      dispose(counts),
    );
    return read.map(([lost]) => lost / this.graph.edges);
  }

  dispose(): void {
    dispose(this.#plan, this.#floats);
  }
}
