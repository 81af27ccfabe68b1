import { bitsOf, blockGemmRun, type WideningGemmSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { fewRows, fewRowsMixed, fillsGpu } from './few-rows.ts';
import { gemm } from './gemm.ts';

/** A side as f32. */
function widened(plan: Plan, spec: WideningGemmSpec, name: 'a' | 'b'): Place {
  const { dtype, block } = spec[name];
  const stored = new Place(name);
  if (dtype === 'f32') return stored;
  const length = spec.batch * (name === 'a' ? spec.m : spec.n) * spec.k;
  const [scales, offsets] = [new Place(`${name}Scales`), new Place(`${name}Offsets`)];
  const values = plan.scratch(4 * length);
  const args = { stored, scales, offsets, values, length, block, bits: bitsOf(dtype) };
  plan.launch('widenSide', { threads: length }, args);
  return values;
}

const [tileSize, stepDepth] = [128, 32];
/** What starting and storing a tile takes, and likewise the launch that joins splits. */
const tileOverheadSteps = 6;

/** Whether three products of bf16 beat one of f32. On GeForce chips they do not. */
const hasFastBf16 = ({ arch }: Plan) => arch >= 80 && arch < 120 && arch !== 86 && arch !== 89;

/** The kernel whose tiles read b where it lies, if there is one. */
function tileKernelOf({ n, k, a, b }: WideningGemmSpec): string | undefined {
  if (a.layout !== 'rows' || k % 8 !== 0) return undefined;
  if (b.dtype !== 'bf16' && b.dtype !== 'i8' && b.dtype !== 'i4') return undefined;
  if (b.layout === 'rows') {
    const sharesScales = !b.block || (k % blockGemmRun === 0 && b.block % blockGemmRun === 0);
    return sharesScales ? 'wideningRows' : undefined;
  }
  if (n % 8 !== 0 || b.block % 8 !== 0) return undefined;
  return !b.block || (b.block === n && !b.offsets) ? 'wideningColumns' : 'wideningBlocks';
}

/** The steps of each split of the depth, such that the last block ends soonest. */
function splitStepsFor({ multiprocessors }: Plan, tiles: number, steps: number): number {
  if (tiles >= multiprocessors) return steps;
  const timeOf = (splits: number) =>
    Math.ceil((tiles * splits) / multiprocessors) *
      (Math.ceil(steps / splits) + tileOverheadSteps) +
    (splits > 1 ? tileOverheadSteps : 0);
  const choices = Array.from({ length: Math.ceil((2 * multiprocessors) / tiles) }, (_, i) => i + 1);
  const best = choices.reduce((least, splits) => (timeOf(splits) < timeOf(least) ? splits : least));
  return Math.ceil(steps / best);
}

function multiplyInTiles(plan: Plan, spec: WideningGemmSpec, kernel: string): void {
  const { batch, m, n, k, b } = spec;
  const tiles = batch * Math.ceil(m / tileSize) * Math.ceil(n / tileSize);
  const steps = Math.ceil(k / stepDepth);
  const splitSteps = splitStepsFor(plan, tiles, steps);
  const [splits, length] = [Math.ceil(steps / splitSteps), batch * m * n];
  const partials = splits > 1 ? plan.scratch(4 * splits * length) : undefined;
  const sides = { a: widened(plan, spec, 'a'), bits: bitsOf(b.dtype), block: b.block };
  plan.launch(kernel, { blocks: tiles * splits }, { ...spec, ...sides, splitSteps, c: partials });
  if (partials) plan.launch('wideningJoin', { threads: length }, { partials, splits, length });
}

/** Says whether a kernel that reads b where it lies took the product. */
function multiplyInPlace(plan: Plan, spec: WideningGemmSpec): boolean {
  const areUnlike = spec.a.dtype !== spec.b.dtype;
  const kernel = areUnlike && hasFastBf16(plan) && tileKernelOf(spec);
  // Four passes over the stored weights cost less than a copy of them in f32.
  const mostRows = areUnlike && plan.arch >= 80 ? 4 * fewRows : fewRows;
  const isThin = kernel ? !fillsGpu(plan, spec, tileSize) : spec.m <= mostRows;
  if (isThin && fewRowsMixed(plan, spec)) return true;
  if (kernel) multiplyInTiles(plan, spec, kernel);
  return Boolean(kernel);
}

export function wideningGemm(plan: Plan, spec: WideningGemmSpec): void {
  if (multiplyInPlace(plan, spec)) return;
  const dtype = spec.a.dtype === 'bf16' && spec.b.dtype === 'bf16' ? 'bf16' : 'f32';
  const sources =
    dtype === 'f32' ? { a: widened(plan, spec, 'a'), b: widened(plan, spec, 'b') } : {};
  const [a, b] = [spec.a, spec.b].map(
    ({ layout }) => ({ dtype, layout, scales: 'none', offsets: false }) as const,
  );
  gemm(plan, { ...spec, a, b, result: 'f32' }, undefined, sources);
}
