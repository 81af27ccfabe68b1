import { badInput, checkTensor, describeTensor, permute, type Tensor } from '@lowbit/core';

const axesOf = {
  'heads-first': '[batch, heads, tokens, dim]',
  'tokens-first': '[batch, tokens, heads, dim]',
};

/** `heads-first` is `[batch, heads, tokens, dim]`, and `tokens-first` `[batch, tokens, heads, dim]`. */
export type Layout = keyof typeof axesOf;

export const layouts = Object.keys(axesOf);

/**
 * Converts a tensor between `layout` and the kernel's own, heads first, in either direction. It may
 * give a copy, so call it inside a scope.
 */
export function swapLayout(name: string, x: Tensor, layout: Layout = 'heads-first'): Tensor {
  checkTensor(name, x);
  if (x.shape.length !== 4) {
    throw badInput(`${name} must be ${axesOf[layout]}, not ${describeTensor(x)}`);
  }
  if (layout === 'heads-first') return x;
  const [batch, first, second, dim] = x.shape;
  const inOrder = first === 1 || second === 1;
  return inOrder ? x.reshape([batch, second, first, dim]) : permute(x, [0, 2, 1, 3]);
}

/** q, k and v with heads first, and their sizes. Call it inside a scope. */
export function arrange(given: Record<'q' | 'k' | 'v', Tensor>, layout?: Layout) {
  const [q, k, v] = (['q', 'k', 'v'] as const).map((name) => swapLayout(name, given[name], layout));
  const [batch, heads, queries, dim] = q.shape;
  const [, kvHeads, keys, valueDim] = v.shape;
  if (v.shape[0] !== batch || k.shape.join() !== [batch, kvHeads, keys, dim].join()) {
    throw badInput(
      `q ${describeTensor(given.q)}, k ${describeTensor(given.k)} and v ${describeTensor(given.v)} do not fit: ` +
        'all need the same batch, q and k the same dim, and k and v the same heads and tokens',
    );
  }
  if (heads % kvHeads !== 0) {
    throw badInput(`${heads} query heads cannot share ${kvHeads} key and value heads evenly`);
  }
  if (k.device !== q.device || v.device !== q.device) {
    throw badInput('q, k and v must share a device');
  }
  return { q, k, v, sizes: { batch, heads, kvHeads, queries, keys, dim, valueDim } };
}
