import {
  elementCount,
  type OptimizerStepListSpec,
  type OptimizerStepSpec,
  polarBlocksPerMaximum,
  polarCodebook,
  polarPairBits,
  roundUp,
  ruleScalarNames,
  safeguardScalarNames,
  splitFormatOf,
  stateBlockSize,
  type UpdateRule,
} from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { bucketedTable } from './bucketed-table.ts';
import { splitArguments } from './convert.ts';
import { tableConstant } from './quantize.ts';
import { startsOf, tileFor } from './tensor-list.ts';

type Spec = OptimizerStepSpec | OptimizerStepListSpec;
type Shape = readonly number[];

/** In the order of the kernels' `Rule`. */
const rules: UpdateRule[] = ['adamw', 'sgd', 'lion', 'factored', 'adafactor'];
const scalarNames = [...new Set(Object.values(ruleScalarNames).flat()), ...safeguardScalarNames];

/** In the order of a member's entries in the kernels' `table`. */
const listed = [
  'param',
  'correction',
  'grad',
  'm',
  'v',
  'mScales',
  'vScales',
  'mMaxima',
  'vMaxima',
];

let byteTables: Uint8Array | undefined;

const shapesOf = (spec: Spec) => ('shapes' in spec ? spec.shapes : [spec.shape]);
const slotsOf = (shape: Shape) => shape.reduce((sum, size) => sum + size, 0);

/** The kernels' `Extent`. Only rank1 reads the axes, and it has at most five. */
function extentOf(shape: Shape, firstScratch: number): number[] {
  const cols = shape.at(-1) ?? 1;
  const sizes = Array.from({ length: 5 }, (_, axis) => shape[axis] ?? 0);
  return [elementCount(shape), firstScratch, cols, slotsOf(shape) - cols, shape.length, ...sizes];
}

/** The kernel with a fixed rule and fixed types that takes this spec, or else the general one. */
function kernelFor(spec: Spec, state: 'F32' | 'Block8' | 'Block4' | 'Rank1' | 'Companded'): string {
  const { rule, weights, grad } = spec;
  if (rule !== 'adamw') return `step${state}`;
  if (state !== 'Companded')
    return weights === 'f32' && grad === 'f32' ? `adamw${state}` : `step${state}`;
  const { high, correction } = splitFormatOf(spec);
  const usual =
    spec.state === 'companded' && weights === 'split' && high === 'bf16' && correction === 'i8';
  if (!usual || grad === 'f16') return 'stepCompanded';
  return grad === 'bf16' ? 'adamwFlashBf16' : 'adamwFlash';
}

/** Launches kernels over all the tensors of a spec, each of which may have some floats of scratch. */
function launcherOf(plan: Plan, spec: Spec, scratchOf?: (shape: Shape) => number) {
  const { rule, grad, state } = spec;
  const shapes = shapesOf(spec);
  const isList = 'shapes' in spec;
  const firstScratch = startsOf(shapes.map((shape) => roundUp(scratchOf?.(shape) ?? 0, 8)));
  const scratchBytes = 4 * firstScratch[shapes.length];
  const scratch = plan.scratch(scratchBytes);
  if (state === 'rank1') plan.clear(scratch, scratchBytes);
  const extents = shapes.flatMap((shape, index) => extentOf(shape, firstScratch[index]));
  const operands = shapes.flatMap((_, index) => listed.map((name) => name + index));
  const shared = {
    ...splitArguments(spec),
    ...Object.fromEntries(scalarNames.map((name) => [name, 0])),
    table: isList && plan.addressTable(operands),
    extents: (isList || scratchOf) && plan.constant(Uint32Array.from(extents)),
    scratch,
    members: shapes.length,
    length: elementCount(shapes[0]),
    rows: shapes[0].at(-2) ?? 1,
    cols: shapes[0].at(-1) ?? 1,
    rule: rules.indexOf(rule),
    gradIs16Bit: grad !== 'f32',
    gradIsBf16: grad === 'bf16',
    isSplit: spec.weights === 'split',
    halfScales: state === 'companded',
    varianceFloor: spec.varianceFloor ?? false,
    safeguards: spec.safeguards ?? false,
    ...{ tile: 0, pairBits: 0, bringsScalars: 0 },
  };
  /** A kernel that is given a `tile` computes the update, and so needs the scalars. */
  const launch = (kernel: string, blocksOf: (shape: Shape) => number, own: object = {}) => {
    const firstBlocks = startsOf(shapes.map(blocksOf));
    const grid = { blocks: firstBlocks[shapes.length] };
    const args = { ...shared, firstBlocks: isList && plan.constant(firstBlocks), ...own };
    if (!('tile' in own)) return plan.launch(kernel, grid, args);
    plan.launchHolding(kernel, grid, args, scalarNames);
  };
  const step = (kernel: string, own?: object) => {
    const tile = tileFor(plan, shapes.map(elementCount), 2 ** 14);
    launch(kernel, (shape) => Math.ceil(elementCount(shape) / tile), { tile, ...own });
  };
  return { launch, step };
}

function stepPolar(plan: Plan, spec: Spec, pairBits: 3 | 4): void {
  const scalesOf = (shape: Shape) => Math.ceil(elementCount(shape) / stateBlockSize.polar4);
  const { launch, step } = launcherOf(plan, spec, (shape) => 2 * scalesOf(shape));
  const scaleTable = tableConstant(plan, 'dynamic-unsigned', 8);
  step('stepPolar', {
    pairBits,
    scaleTable,
    mTable: plan.constant(polarCodebook('signed', pairBits)),
    vTable: plan.constant(polarCodebook('unsigned', pairBits)),
  });
  const maximaOf = (shape: Shape) => Math.ceil(scalesOf(shape) / polarBlocksPerMaximum);
  launch('encodePolarScales', maximaOf, { scaleTable });
}

function stepRank1(plan: Plan, spec: Spec): void {
  const { launch, step } = launcherOf(plan, spec, slotsOf);
  // Here a tile is the rows of a warp, which takes 256 columns of them.
  const tile = tileFor(plan, shapesOf(spec).map(elementCount), 2 ** 15) / 512;
  const blocksOf = (shape: Shape) => {
    const [rows, cols] = [elementCount(shape.slice(0, -1)), shape[shape.length - 1]];
    return Math.ceil((Math.ceil(rows / tile) * Math.ceil(cols / 256)) / 8);
  };
  launch('measureRank1', blocksOf, { tile });
  const inOctets = shapesOf(spec).every((shape) => shape[shape.length - 1] % 8 === 0);
  step(inOctets ? kernelFor(spec, 'Rank1') : 'stepRank1', {
    mTable: tableConstant(plan, 'dynamic-signed', 4),
  });
  launch('publishRank1', (shape) => Math.ceil(slotsOf(shape) / 256));
}

export function optimizerStep(plan: Plan, spec: Spec): void {
  const step = (kernel: string, own?: object) => launcherOf(plan, spec).step(kernel, own);
  switch (spec.state) {
    case 'f32':
      return step(kernelFor(spec, 'F32'));
    case 'block8':
      byteTables ??= Buffer.concat([
        bucketedTable('dynamic-signed'),
        bucketedTable('dynamic-unsigned'),
      ]);
      return step(kernelFor(spec, 'Block8'), { mTable: plan.constant(byteTables) });
    case 'block4':
      return step(kernelFor(spec, 'Block4'), { mTable: tableConstant(plan, 'dynamic-signed', 4) });
    case 'rank1':
      return stepRank1(plan, spec);
    case 'companded':
    case 'companded-f32':
      return step(kernelFor(spec, 'Companded'));
    case 'polar4':
    case 'polar3':
      return stepPolar(plan, spec, polarPairBits[spec.state]);
  }
}
