import type { Encoder } from '../call.ts';

export const peak: Encoder<'peak'> = ({ arithmetic, lanes, depth }) => [
  ...[arithmetic === 'i8', lanes, depth],
  ...['a', 'b', 'sums'],
];
