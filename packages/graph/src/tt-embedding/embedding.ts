// Tensor-train node embeddings (Yin et al., KDD 2022): each row of the table is a product of slices.
import {
  badInput,
  checkArguments,
  checkChoice,
  checkFields,
  checkInteger,
  checkNumbers,
  decodeValues,
  type Device,
  elementCount,
  type HostTensor,
  type IntTensor,
  type Tensor,
} from '@lowbit/core';
import {
  gather,
  type Initializer,
  type Input,
  mm,
  Module,
  type ModuleState,
  Parameter,
  reshape,
  scoped,
  slice,
  type Variable,
} from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import { checkInitializer, nodeList } from '../arguments.ts';
import { uploadIndices } from '../device-graph.ts';
import { ttInitializers } from './initializers.ts';
import { coreShapes, ttKeys, type TtShapeOptions } from './shape.ts';

/** Options of a `TtEmbedding`. */
export interface TtOptions extends TtShapeOptions {
  /** Default `ortho-core`. */
  initializer?: keyof typeof ttInitializers;
  /** The row of the table for each node, as `partitionOrder` gives. By default its id. */
  order?: ArrayLike<number>;
}

/** Gives a copy. */
function checkOrder(given: ArrayLike<number>, nodes: number): Int32Array {
  const order = nodeList('order', given, nodes);
  if (order.length !== nodes || order.toSorted().some((row, place) => row !== place)) {
    throw badInput(`order must hold each number from 0 to ${nodes - 1} once`);
  }
  return order;
}

/**
 * An embedding table `[nodes, dim]` stored as a tensor train: a few small cores, whose slices are
 * multiplied to give each row that is looked up.
 */
export class TtEmbedding extends Module {
  readonly nodes: number;
  readonly dim: number;
  readonly cores: readonly Parameter[];
  /** A copy for checkpoints. It takes 4 bytes a node, on top of the parameters. */
  readonly order?: Tensor;
  readonly #device: Device;
  #order?: Int32Array;

  constructor(init: Initializer, options: TtOptions) {
    super();
    checkArguments('TtEmbedding(init, options)', arguments, 2);
    checkInitializer(init);
    checkFields('TtEmbedding', options, ttKeys);
    const { nodes, dim, initializer = 'ortho-core', order } = options;
    checkChoice('initializer', initializer, Object.keys(ttInitializers));
    const shapes = coreShapes(options);
    const device = (this.#device = init.device);
    this.nodes = nodes;
    this.dim = dim;
    this.#order = order === undefined ? undefined : checkOrder(order, nodes);
    this.cores = ttInitializers[initializer](shapes, nodes, () => init.source()).map(
      (values, k) => new Parameter(device.tensor(values, shapes[k])),
    );
    this.order = this.#order && device.keep(uploadIndices(device, this.#order));
  }

  /** The values of the whole table for each parameter. */
  get compression(): number {
    return (this.nodes * this.dim) / this.parameterCount;
  }

  /** i32 `[cores, ids]`: the slice of each core, for `forward`. Ids may be past what f32 holds. */
  digitsOf(ids: ArrayLike<number>): IntTensor {
    checkArguments('digitsOf(ids)', arguments, 1);
    checkNumbers('ids', ids);
    if (ids.length === 0) throw badInput('a tensor cannot be empty, so look up at least one node');
    const factors = this.cores.map(({ shape }) => shape[0]);
    const digits = new Int32Array(factors.length * ids.length);
    for (let i = 0; i < ids.length; i++) {
      checkInteger('a node', ids[i], 0, this.nodes - 1);
      let row = this.#order?.[ids[i]] ?? ids[i];
      for (let k = factors.length - 1; k >= 0; row = Math.floor(row / factors[k--])) {
        digits[k * ids.length + i] = row % factors[k];
      }
    }
    return uploadIndices(this.#device, digits, [factors.length, ids.length]);
  }

  /** `[ids, dim]`. The gradients of an id that is repeated add up. */
  lookup(ids: ArrayLike<number>): Variable {
    checkArguments('lookup(ids)', arguments, 1);
    return scoped(this.#device, () => this.forward(this.digitsOf(ids)));
  }

  /** The same rows on the host. There may be none. */
  async read(ids: ArrayLike<number>): Promise<Float32Array> {
    checkArguments('read(ids)', arguments, 1);
    checkNumbers('ids', ids);
    if (ids.length === 0) return new Float32Array();
    const rows = this.#device.scope(() => this.lookup(ids).value);
    return rows.read().finally(() => rows.dispose()) as Promise<Float32Array>;
  }

  /** Takes what `digitsOf` gives. */
  forward(input: Input): Variable {
    checkArguments('forward(digits)', arguments, 1);
    const digits = variableOf(input).value;
    const [, batch] = digits.shape;
    if (
      digits.dtype !== 'i32' ||
      digits.shape.length !== 2 ||
      digits.shape[0] !== this.cores.length
    ) {
      throw badInput('forward takes the result of digitsOf; for ids, call lookup');
    }
    const matrices = (x: Variable, rows: number, cols: number) => reshape(x, [batch, rows, cols]);
    const sizeOf = ({ shape }: Variable) => elementCount(shape) / batch;
    return scoped(this.#device, () => {
      const rows = this.cores
        .map((core, k) => gather(core, slice(digits, 0, k, k + 1).value))
        .reduce((left, right) => {
          const rank = right.shape[1];
          return mm(
            matrices(left, sizeOf(left) / rank, rank),
            matrices(right, rank, sizeOf(right) / rank),
          );
        });
      const padded = reshape(rows, [batch, sizeOf(rows)]);
      return padded.shape[1] === this.dim ? padded : slice(padded, 1, 0, this.dim);
    });
  }

  override ownState(): ModuleState | undefined {
    return this.order && { tensors: { order: this.order }, counters: {} };
  }

  override loadOwnState({ tensors: { order } }: ModuleState<HostTensor>): void {
    this.#order = checkOrder(decodeValues('i32', order.bytes, this.nodes), this.nodes);
    this.order?.writeBytes(order.bytes);
  }
}
