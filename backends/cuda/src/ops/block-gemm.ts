import { type BlockGemmSpec, blockGemmRun, roundUp } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { fewRowsMixed, fillsGpu } from './few-rows.ts';
import { chunkBytes, packedRows } from './pack.ts';

const [tileSize, panelDepth] = [128, 64];

export function blockGemm(plan: Plan, spec: BlockGemmSpec): void {
  if (!fillsGpu(plan, spec, tileSize) && fewRowsMixed(plan, spec)) return;
  const { batch, m, n, k, a, b } = spec;
  const isWhole = (length: number) => length % panelDepth === 0;
  const run = [k, a.block, b.block].every(isWhole) ? panelDepth : blockGemmRun;
  const runs = roundUp(k, panelDepth) / run;
  const planes = 1 + Number(a.offsets) + Number(b.offsets);
  const offsetPlanes = { a: a.offsets ? 1 : 0, b: b.offsets ? planes - 1 : 0 };
  const tilesOf = (rows: number) => Math.ceil(rows / tileSize);

  const sideOf = (name: 'a' | 'b', rows: number) => {
    const { dtype, block } = spec[name];
    const codes = packedRows(plan, name, { dtype, batch, rows, depth: k, transposed: false });
    const tiles = tilesOf(rows);
    const blocks = batch * tiles * runs;
    const terms = plan.scratch(4 * blocks * planes * tileSize);
    const args = {
      ...{ codes, terms, rows, k, run, planes, block, runs, tiles },
      scales: new Place(`${name}Scales`),
      offsets: new Place(`${name}Offsets`),
      offsetPlane: offsetPlanes[name],
      sumPlane: offsetPlanes[name === 'a' ? 'b' : 'a'],
      sumsOffsets: name === 'b',
    };
    plan.launch('blockTerms', { blocks }, args);
    return { [name]: codes, [`${name}Terms`]: terms };
  };
  plan.launch(
    `blockGemm${run}`,
    { blocks: batch * tilesOf(m) * tilesOf(n) },
    { ...sideOf('a', m), ...sideOf('b', n), batch, m, n, planes, chunks: k / chunkBytes },
  );
}
