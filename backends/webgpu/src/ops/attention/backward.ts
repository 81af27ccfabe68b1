import { defaultLanes, loadWork, type Planner, type Step, workgroupsFor } from '../../step.ts';
import { asWords } from '../pack.ts';
import source from './backward.wgsl?raw';
import { blocksFor, problemSources, scoreOperands, tileLanes, tilesOf } from './problem.ts';
import statisticsSource from './statistics.wgsl?raw';
import sumSource from './sum-heads.wgsl?raw';
import tiles from './tiles.wgsl?raw';

/** The lanes that share out a row of `out`. */
const team = 16;

export const attentionBackward: Planner<'attention-backward'> = (spec, tuning) => {
  const { batch, heads, kvHeads, queries, keys, dim, valueDim } = spec;
  const scores = scoreOperands({ ...spec, precision: 'f32', queryGroup: 1, keyGroup: 1 });
  const [rows, headsPerKv] = [batch * heads * queries, heads / kvHeads];
  const asRows = (name: string, count: number) =>
    asWords(name, { dtype: 'f32', batch: 1, rows: count, k: valueDim, transposed: false }, 'FLOAT');
  const [v, dout] = [asRows('v', batch * kvHeads * keys), asRows('dout', rows)];

  const pass = (ofKeys: boolean, gradients: Step['bind']): Step => {
    const [own, others] = ofKeys ? [keys, queries] : [queries, keys];
    const cols = ofKeys ? Math.max(dim, valueDim) : dim;
    // Two wide gradients take all the registers that a lane has.
    const blocks = ofKeys && cols > 64 ? 1 : blocksFor(tuning);
    const { constants, slices, workgroups } = tilesOf(spec, own, cols, blocks);
    const pairWork = dim + valueDim + 64 + 128 * constants.PANELS;
    return {
      sources: [...problemSources, tiles, source],
      lanes: tileLanes,
      constants: {
        ...constants,
        OF_KEYS: ofKeys,
        PRECISION: 'F32',
        SCORE_KIND: 'FLOAT',
        VALUE_KIND: 'FLOAT',
      },
      absent: ofKeys ? [] : ['dv'],
      bind: { ...scores.bind, v: v.binding, dout: dout.binding, ...gradients },
      params: { ...scores.params, dim, slices },
      workgroups,
      laneWork: (32 * blocks * others * pairWork) / tileLanes,
    };
  };

  // Each query head has its own workgroups, since few K/V heads would not fill a GPU.
  const sumHeads = (name: string, cols: number): Step => {
    const length = batch * kvHeads * keys * cols;
    return {
      sources: [sumSource],
      bind: { shares: `${name}Shares`, sums: name },
      params: { length, headLength: keys * cols, headsPerKv },
      workgroups: workgroupsFor(length),
      laneWork: headsPerKv * loadWork,
    };
  };
  const shareBytes = 4 * batch * heads * keys;
  const ofKeys =
    headsPerKv === 1
      ? [pass(true, { gradient: 'dk' })]
      : [
          {
            ...pass(true, { gradient: 'dkShares', dv: 'dvShares' }),
            scratch: { dkShares: shareBytes * dim, dvShares: shareBytes * valueDim },
          },
          sumHeads('dk', dim),
          sumHeads('dv', valueDim),
        ];

  return [
    ...[scores, v, dout].flatMap(({ steps }) => steps),
    {
      sources: [statisticsSource],
      constants: { TEAM: team },
      params: { rows, valueDim },
      scratch: { statistics: 8 * rows },
      workgroups: Math.ceil(rows / (defaultLanes / team)),
      laneWork: (valueDim / team) * loadWork,
    },
    pass(false, { gradient: 'dq' }),
    ...ofKeys,
  ];
};
