import type { Encoder } from '../call.ts';

export const smmfStep: Encoder<'smmf-step'> = ({ rows, cols, firstMoment, safeguards = false }) => [
  ...[rows, cols, firstMoment, 'param', 'grad', 'signs'],
  ...['mRows', 'mCols', 'beta1', 'gain1'],
  ...['vRows', 'vCols', 'beta2', 'gain2'],
  ...['coupledDecay', 'decay', 'stepSize', 'eps', safeguards, 'slope'],
];
