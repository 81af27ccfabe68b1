// f32 attention, forward and backward: one launch splits the operands, and the passes of
// attention-passes.cuh multiply their parts.
import {
  type AttentionBackwardSpec,
  type AttentionForwardSpec,
  type AttentionSizes,
  type AttentionSpec,
  type MultiheadAttentionSpec,
  roundUp,
} from '@lowbit/core';
import { nowhere, Place, type Plan, teamOf } from '../plan.ts';
import { TensorMap } from '../tensor-map.ts';
import { chunkBytes } from './pack.ts';

interface Problem
  extends Omit<AttentionSizes, 'keys'>, Pick<MultiheadAttentionSpec, 'causal' | 'rope'> {
  tokensFirst: boolean;
  keyCapacity: number;
  /** Without it, the launch's scalar counts. */
  keys?: number;
}

/** Tokens of a tile, and channels of a slab. */
const tile = 64;
const termBytes = 8;
/** Of the walked tokens that running blocks share. A large GPU's cache holds them. */
const sectionBytes = 32 * 2 ** 20;

/** An operand after `splitTokens`. `heads` counts across the batch. */
interface Side extends Record<'heads' | 'tokens' | 'dim' | 'chunks', number> {
  parts: Place;
  terms: Place;
}

/** For each pass: its kernel's name, its results by side, and on Hopper the teams of a block. */
const passes = {
  forward: { kernel: 'floatAttention', results: [undefined, 'out'], narrowTeams: 3 },
  queries: { kernel: 'queryGradient', results: ['dq'], narrowTeams: 2 },
  keys: { kernel: 'keyGradients', results: ['dk', 'dv'], narrowTeams: 2 },
} as const;

type Pass = keyof typeof passes;

const divisorsOf = (count: number) =>
  Array.from({ length: Math.min(count, 1024) }, (_, i) => i + 1).filter((n) => count % n === 0);

const rotationOf = ({ rope }: Problem) => ({
  rotaryDim: rope?.rotaryDim ?? 0,
  halves: rope?.pairs === 'halves',
});

function split(plan: Plan, problem: Problem, names: readonly string[]) {
  const { batch, heads, kvHeads, queries, keyCapacity, dim, valueDim } = problem;
  const sides = names.map((name): Side => {
    const [count, tokens] = /^[kv]$/.test(name) ? [kvHeads, keyCapacity] : [heads, queries];
    const width = /^[qk]$/.test(name) ? dim : valueDim;
    const sizes = { heads: batch * count, tokens, dim: width, chunks: Math.ceil(width / 8) };
    return {
      ...sizes,
      parts: plan.scratch(2 * sizes.heads * tokens * sizes.chunks * chunkBytes),
      terms: plan.scratch(sizes.heads * roundUp(tokens, tile) * termBytes),
    };
  });
  const backward = names.includes('dout');
  const team = teamOf(Math.max(...sides.map(({ chunks }) => chunks)));
  const queryRows = roundUp(queries, tile);
  const queryBlocks = Math.ceil((batch * heads * queryRows * team) / 256);
  const counters = plan.scratch(8);
  const args = {
    ...{ ...problem, ...rotationOf(problem), queryRows, queryBlocks, counters },
    x: names.map((name) => new Place(name)),
    parts: sides.map(({ parts }) => parts),
    terms: sides.map(({ terms }) => terms),
    teamShift: Math.log2(team),
    ...(!backward && { logSumExp: nowhere }),
  };
  plan.launchSized('splitTokens', (scalars) => {
    const keyRows = roundUp(problem.keys ?? scalars.keys, tile);
    const keyBlocks = Math.ceil((batch * kvHeads * keyRows * team) / 256);
    return [
      { blocks: (backward ? 2 : 1) * queryBlocks + 2 * keyBlocks },
      { ...args, keyRows, keyBlocks },
    ];
  });
  return { sides, counters };
}

function kernelOf(plan: Plan, pass: Pass, { dim, valueDim }: Problem) {
  const { kernel, narrowTeams } = passes[pass];
  const depth = Math.ceil(Math.max(dim, valueDim) / tile);
  const name = `wgmma${kernel[0].toUpperCase()}${kernel.slice(1)}${depth > 1 ? 'Wide' : 'Narrow'}`;
  const hopper = depth <= 2 && plan.has(name);
  const width = tile * (pass === 'keys' ? 1 : hopper ? depth : 2);
  if (!hopper) return { name: kernel, hopper, width, teams: 1 };
  return { name, hopper, width, teams: depth > 1 ? 2 : narrowTeams };
}

function mapsOf(own: Side[], walked: Side[]) {
  const partsMap = ({ parts, chunks, tokens, heads }: Side) =>
    new TensorMap(parts, {
      elementBytes: 2,
      sizes: [8 * chunks, tokens, 2 * heads],
      box: [tile, tile],
    });
  const termsMap = ({ terms, tokens, heads }: Side) =>
    new TensorMap(terms, {
      elementBytes: 4,
      sizes: [2 * roundUp(tokens, tile), 1, heads],
      box: [2 * tile, 1],
      swizzled: false,
    });
  return {
    ownMaps: own.map(partsMap),
    walkedMaps: walked.map(partsMap),
    termMaps: walked.map(termsMap),
  };
}

interface Walk {
  pass: Pass;
  own: Side[];
  walked: Side[];
  counter: Place;
}

/** How a pass is cut into items, as `taskOf` reads them. */
function itemsOf(plan: Plan, problem: Problem, { pass, own, walked }: Walk) {
  const { hopper, width, teams } = kernelOf(plan, pass, problem);
  const group = problem.heads / problem.kvHeads;
  const kvHeads = problem.batch * problem.kvHeads;
  const ofKeys = pass === 'keys';
  const widths = walked.map(({ dim }, side) => (passes[pass].results[side] ? dim : 0));
  const slices = Math.ceil(Math.max(...widths) / width);
  const headItems = Math.ceil((Math.ceil(own[0].tokens / tile) * (ofKeys ? 1 : group)) / teams);
  // Under a causal mask, only two items or so for each running block even out.
  const wanted = 1.8 * plan.multiprocessors * (hopper ? 1 : 2);
  const fills = (shares: number) => shares * kvHeads * headItems * slices >= wanted;
  const shares = ofKeys ? (divisorsOf(group).find(fills) ?? group) : 1;
  const headBytes = 4 * (walked[0].dim + walked[1].dim) * walked[0].tokens * (ofKeys ? group : 1);
  return {
    ...{ group, slices, shares, headItems, shareHeads: group / shares },
    sectionHeads: divisorsOf(kvHeads).findLast((count) => count * headBytes <= sectionBytes) ?? 1,
    items: kvHeads * headItems * slices * shares,
  };
}

function walk(plan: Plan, problem: Problem, given: Walk): void {
  const { pass, own, walked, counter } = given;
  const { name, hopper, width } = kernelOf(plan, pass, problem);
  const cut = itemsOf(plan, problem, given);
  const { dim, valueDim, rope } = problem;
  const dims = [dim, valueDim];
  const rows = own[0].heads * own[0].tokens;
  const tokenRows = problem.tokensFirst ? own[0].heads / problem.batch : 1;
  const rotatesItself = rope?.pairs === 'halves' && rope.rotaryDim === width && dim === width;
  const joins = cut.shares > 1 || (pass !== 'forward' && rope !== undefined && !rotatesItself);
  const results = passes[pass].results.map((result) => (result ? new Place(result) : nowhere));
  const partials =
    joins && results.map((_, side) => plan.scratch(4 * cut.shares * rows * dims[side]));
  const blocks = hopper ? Math.min(cut.items, plan.multiprocessors) : cut.items;
  plan.launch(
    name,
    { blocks },
    {
      ...{ ...problem, ...cut, ...(hopper && mapsOf(own, walked)), dims, blocks, counter },
      own: own.map(({ parts }) => parts),
      walked: walked.map(({ parts }) => parts),
      ownTerms: own.map(({ terms }) => terms),
      walkedTerms: walked.map(({ terms }) => terms),
      ownTokens: own[0].tokens,
      walkedTokens: walked[0].tokens,
      results: partials || results,
      shareRows: rows,
      tokenRows,
      ...(joins && { cos: nowhere }),
    },
  );
  if (!partials) return;
  const quads = Math.ceil(dim / 4) + (pass === 'keys' ? Math.ceil(valueDim / 4) : 0);
  plan.launch(
    'joinGradients',
    { threads: rows * quads },
    {
      ...{ ...rotationOf(problem), partials, results, quads, rows, dim, valueDim },
      shares: cut.shares,
      tokens: own[0].tokens,
      tokenRows,
      start: problem.keyCapacity - own[0].tokens,
    },
  );
}

export function floatAttention(
  plan: Plan,
  spec: AttentionSpec | AttentionForwardSpec | MultiheadAttentionSpec,
): void {
  const tokensFirst = spec.op === 'multihead-attention';
  const problem =
    spec.op === 'attention-forward'
      ? { ...spec, tokensFirst }
      : { ...spec, tokensFirst, keyCapacity: (!tokensFirst && spec.keyCapacity) || spec.keys };
  const { sides, counters } = split(plan, problem, ['q', 'k', 'v']);
  const [q, k, v] = sides;
  walk(plan, problem, { pass: 'forward', own: [q], walked: [k, v], counter: counters });
}

export function floatAttentionBackward(
  plan: Plan,
  spec: AttentionBackwardSpec | MultiheadAttentionSpec<'multihead-attention-backward'>,
): void {
  const problem = {
    ...spec,
    keyCapacity: spec.keys,
    tokensFirst: spec.op !== 'attention-backward',
  };
  const { sides, counters } = split(plan, problem, ['q', 'k', 'v', 'dout']);
  const [q, k, v, dout] = sides;
  const second = new Place(counters.base, counters.offset + 4);
  walk(plan, problem, { pass: 'keys', own: [k, v], walked: [q, dout], counter: counters });
  walk(plan, problem, { pass: 'queries', own: [q, dout], walked: [k, v], counter: second });
}
