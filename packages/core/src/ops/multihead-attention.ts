// All that an attention layer does between its projections, for a backend that can rotate and
// reorder tokens while it reads them. The backward decomposition does both again, so layers take
// these ops only where they are kernels.
import { badInput } from '../errors.ts';
import { checkFields } from '../options.ts';
import type { Tensor } from '../tensor.ts';
import {
  attentionBackwardContract,
  type AttentionBackwardSpec,
  attentionForwardContract,
  forwardSpecOf,
} from './attention-passes.ts';
import type { Operand } from './contract.ts';
import type { FusedContract, Toolkit } from './fused.ts';
import { copyAxes } from './rearrange.ts';
import { ropeContract, type RopeSpec } from './rope.ts';

type Ops = 'multihead-attention' | 'multihead-attention-backward';

/**
 * f32 `attention-forward`, with `logSumExp`, and `attention-backward`, for operands
 * `[batch, tokens, heads, dim]`. `logSumExp` stays `[batch, heads, queries]`. Scalar: `scale`.
 */
export interface MultiheadAttentionSpec<Op extends Ops = 'multihead-attention'> extends Omit<
  AttentionBackwardSpec,
  'op'
> {
  readonly op: Op;
  /**
   * Rotates q and k first, as `rope` does with the operands `cos` and `sin`. Keys start at position
   * 0, and the last query has that of the last key. `dq` and `dk` go through the inverse.
   */
  readonly rope?: Pick<RopeSpec, 'positions' | 'rotaryDim' | 'pairs'>;
}

type Spec = MultiheadAttentionSpec<Ops>;

/** The same problem with heads first, and no rotation. */
function headsFirst(spec: Spec): AttentionBackwardSpec {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, causal, keyLengths } = spec;
  const sizes = { batch, heads, kvHeads, queries, keys, dim, valueDim };
  return { op: 'attention-backward', ...sizes, causal, keyLengths };
}

function tablesOf({ rope, queries, keys, dim }: Spec): Record<string, Operand> {
  if (rope === undefined) return {};
  checkFields('rope', rope, ['positions', 'rotaryDim', 'pairs']);
  if (queries > keys) throw badInput('with a rope, there cannot be more queries than keys');
  const sizes = { outer: 1, tokens: keys, dim };
  const { cos, sin } = ropeContract.operands({ op: 'rope', ...sizes, ...rope, inverse: false });
  return { cos, sin };
}

/** Runs `inner` on copies of `inputs` with heads first, and brings its `outputs` back. */
function throughHeads(
  spec: Spec,
  operands: Readonly<Record<string, Tensor>>,
  { run, empty }: Toolkit,
  [inputs, outputs]: readonly (readonly string[])[],
  inner: (operands: Record<string, Tensor>) => void,
): void {
  const { batch, rope } = spec;
  const axesOf = (name: string) =>
    /^d?[kv]$/.test(name) ? [spec.kvHeads, spec.keys] : [spec.heads, spec.queries];
  const swap = (x: Tensor, y: Tensor, [first, second]: number[]) => {
    const { length } = x;
    const dim = length / (batch * first * second);
    const padded = (axes: number[], fill: number) =>
      new Array<number>(copyAxes - axes.length).fill(fill).concat(axes);
    const shape = padded([batch, second, first, dim], 1);
    const strides = padded([length / batch, dim, second * dim, 1], 0);
    const copy = { op: 'copy', dtype: 'f32', length, offset: 0, shape, strides };
    run(copy, { x, y });
    return y;
  };
  const rotated = (name: string, x: Tensor, inverse: boolean) => {
    if (!rope || !/^d?[qk]$/.test(name)) return x;
    const [[heads, tokens], y] = [axesOf(name), empty(x.shape)];
    const rotation = { op: 'rope', outer: batch * heads, tokens, dim: spec.dim, ...rope, inverse };
    run(rotation, { x, y, cos: operands.cos, sin: operands.sin }, { start: spec.keys - tokens });
    return y;
  };
  const copies = { ...operands };
  for (const name of [...inputs, ...outputs]) copies[name] = empty(operands[name].shape);
  for (const name of inputs) {
    const moved = swap(operands[name], copies[name], axesOf(name).reverse());
    copies[name] = rotated(name, moved, false);
  }
  inner(copies);
  for (const name of outputs) swap(rotated(name, copies[name], true), operands[name], axesOf(name));
}

export const multiheadAttentionContract: FusedContract<MultiheadAttentionSpec> = {
  scalars: () => ['scale'],
  operands: (spec) => ({
    ...attentionForwardContract.operands(forwardSpecOf(headsFirst(spec))),
    ...tablesOf(spec),
  }),
  decompose(spec, operands, { scale }, toolkit) {
    throughHeads(spec, operands, toolkit, [['q', 'k', 'v'], ['out']], (copies) =>
      toolkit.run(forwardSpecOf(headsFirst(spec)), copies, { scale, keys: spec.keys }),
    );
  },
};

export const multiheadAttentionBackwardContract: FusedContract<
  MultiheadAttentionSpec<'multihead-attention-backward'>
> = {
  scalars: () => ['scale'],
  operands: (spec) => ({
    ...attentionBackwardContract.operands(headsFirst(spec)),
    ...tablesOf(spec),
  }),
  decompose(spec, operands, scalars, toolkit) {
    const inputs = ['q', 'k', 'v', 'out', 'dout'];
    throughHeads(spec, operands, toolkit, [inputs, ['dq', 'dk', 'dv']], (copies) =>
      toolkit.run(headsFirst(spec), copies, scalars),
    );
  },
};
