import { bitsOf, blockGemmRun, type MixedProduct, roundUp } from '@lowbit/core';
import { defaultLanes, inQuads, type Planner, type Step } from '../step.ts';
import { convert } from './convert.ts';
import { productSteps } from './gemm.ts';
import thinSource from './gemm/runs-thin.wgsl?raw';
import tiledSource from './gemm/runs-tiled.wgsl?raw';
import runsSource from './gemm/runs.wgsl?raw';
import { maxThinRows, teamFor, thinLanes, tileCount } from './gemm/shapes.ts';
import sideSource from './gemm/side-runs.wgsl?raw';
import { lineOf, matrixOf, narrowSide, type Side, type SideName, wordSide } from './gemm/sides.ts';
import { asWords, wordWork } from './pack.ts';
import { dequantize } from './quantize.ts';

/** Writes a whole side as f32 to the scratch `binding`. */
function wideningStep(name: SideName, spec: MixedProduct, binding: string): Step {
  const { dtype, block, offsets } = spec[name];
  const length = spec.batch * (name === 'a' ? spec.m : spec.n) * spec.k;
  const [step] =
    dtype === 'bf16'
      ? convert({ op: 'convert', length, from: dtype, to: 'f32' })
      : dequantize({
          ...{ op: 'dequantize', batch: 1, rows: 1, cols: length, group: Math.min(block, length) },
          format: { kind: offsets ? 'affine' : 'symmetric', bits: bitsOf(dtype) },
        });
  const lists = { scales: `${name}Scales`, offsets: `${name}Offsets` };
  const bind = { x: name, codes: name, ...lists, y: binding };
  return { ...step, bind, scratch: { [binding]: 4 * roundUp(length, 4) } };
}

/** Only a side whose lines or blocks are not whole quads is widened ahead of the product. */
function floatSide(name: SideName, spec: MixedProduct): Side {
  const { dtype, layout, block } = spec[name];
  if (dtype === 'f32') return wordSide(name, spec, 'FLOAT');
  const matrix = matrixOf(name, spec);
  if (inQuads(lineOf(matrix), block)) return narrowSide(name, matrix, block);
  const binding = `${name}Wide`;
  const side = wordSide(name, { ...spec, [name]: { dtype: 'f32', layout } }, 'FLOAT', binding);
  return { ...side, steps: [wideningStep(name, spec, binding), ...side.steps] };
}

export const wideningGemm: Planner<'widening-gemm'> = (spec, tuning) => {
  const sides = [floatSide('a', spec), floatSide('b', spec)] as const;
  const params = { bHasOffsets: spec.b.offsets };
  return productSteps({ ...spec, kind: 'FLOAT', sides, params }, tuning);
};

const runSides = ['a', 'b'].map((name) => sideSource.replaceAll('NAME', name));

/** Codes of fewer than four bits are packed as bytes first. */
function runSide(name: SideName, spec: MixedProduct) {
  const { dtype, block, offsets } = spec[name];
  const inPlace = dtype === 'i4';
  return {
    ...(inPlace ? { binding: name, steps: [] } : asWords(name, matrixOf(name, spec), 'BYTE')),
    params: {
      [`${name}Bits`]: inPlace ? 4 : 8,
      [`${name}BlockRuns`]: block / blockGemmRun,
      [`${name}HasOffsets`]: offsets,
    },
  };
}

export const blockGemm: Planner<'block-gemm'> = (spec) => {
  const { m, n, k } = spec;
  const [left, right] = [runSide('a', spec), runSide('b', spec)];
  const runs = k / blockGemmRun;
  const team = Math.min(teamFor(spec, runs), thinLanes / 2);
  const [source, lanes, rows, cols] =
    m <= maxThinRows
      ? [thinSource, thinLanes, m === 1 ? 1 : 4, (4 * thinLanes) / team]
      : [tiledSource, defaultLanes, 64, 64];
  return [
    ...left.steps,
    ...right.steps,
    {
      sources: [runsSource, ...runSides, source],
      lanes,
      constants: { TILE_ROWS: rows },
      bind: { a: left.binding, b: right.binding },
      params: { m, n, runs, team, ...left.params, ...right.params },
      workgroups: tileCount(spec, rows, cols),
      laneWork: ((rows * cols) / lanes) * runs * (4 + (blockGemmRun / 4) * wordWork.BYTE),
    },
  ];
};
