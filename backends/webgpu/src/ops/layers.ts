import {
  defaultLanes,
  elementwise,
  inQuads,
  type Planner,
  powerOfTwoFrom,
  type Program,
  type Step,
  strips,
  unbound,
  workgroupsFor,
} from '../step.ts';
import rowTeams from '../wgsl/row-teams.wgsl?raw';
import stripsSource from '../wgsl/strips.wgsl?raw';
import { sumColumns } from './center.ts';
import crossEntropySource from './layers/cross-entropy.wgsl?raw';
import backwardSource from './layers/rms-norm-backward.wgsl?raw';
import weightSource from './layers/rms-norm-weight.wgsl?raw';
import rmsNormSource from './layers/rms-norm.wgsl?raw';
import ropeSource from './layers/rope.wgsl?raw';
import swigluSource from './layers/swiglu.wgsl?raw';

/** A step built on row-teams.wgsl. */
function onRows(rows: number, cols: number, { sources, constants }: Program): Step {
  const team = Math.min(defaultLanes, powerOfTwoFrom(cols / 8));
  return {
    sources: [rowTeams, ...sources],
    constants: { ALIGNED: inQuads(cols), ...constants },
    params: { rows, cols, team },
    workgroups: workgroupsFor(rows * team),
    laneWork: (64 * cols) / team,
  };
}

export const rmsNorm: Planner<'rms-norm'> = ({ rows, cols }) => [
  onRows(rows, cols, { sources: [rmsNormSource] }),
];

export const rmsNormBackward: Planner<'rms-norm-backward'> = ({ rows, cols }) => {
  const { bands, ...geometry } = strips(1, rows, cols);
  const banded = bands > 1 && { bind: { dweight: 'bands' }, scratch: { bands: 4 * bands * cols } };
  return [
    onRows(rows, cols, { sources: [backwardSource] }),
    { ...geometry, ...banded, sources: [stripsSource, weightSource] },
    ...sumColumns('bands', { batch: 1, rows: bands, cols }, 'dweight').steps,
  ];
};

export const rope: Planner<'rope'> = ({ outer, tokens, dim, rotaryDim, pairs, inverse }) => {
  const length = outer * tokens * dim;
  const params = { length, dim, tokens, rotaryDim, inHalves: pairs === 'halves' };
  return [
    {
      sources: [ropeSource],
      params: { ...params, sign: inverse ? -1 : 1 },
      bind: { cosines: 'cos', sines: 'sin' },
      workgroups: workgroupsFor(length),
    },
  ];
};

export const swiglu: Planner<'swiglu'> = ({ length }) => [
  {
    ...elementwise(length, { sources: [swigluSource], entry: 'forward' }),
    bind: { dy: unbound, dx: unbound, dup: unbound },
  },
];

export const swigluBackward: Planner<'swiglu-backward'> = ({ length }) => [
  { ...elementwise(length, { sources: [swigluSource], entry: 'backward' }), bind: { y: unbound } },
];

/** Logits that are only read may share their buffer with the labels, so they are bound as such. */
const logitSources = {
  read: 'var<storage, read> x: Elements<32>; fn keep(at: u32, end: u32, bits: vec4u) {}',
  update:
    'var<storage, read_write> x: Elements<32>; fn keep(at: u32, end: u32, bits: vec4u) { store_x(at, end, bits); }',
};

export const crossEntropy: Planner<'cross-entropy'> = ({ rows, classes, gradient }) => [
  onRows(rows, classes, {
    sources: [logitSources[gradient ? 'update' : 'read'], crossEntropySource],
    constants: { GRADIENT: gradient },
  }),
];
