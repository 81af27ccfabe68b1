import type { Encoder } from '../call.ts';

export const split: Encoder<'split'> = ({ length }) => [length, 'x', 'high', 'correction'];

export const merge: Encoder<'merge'> = ({ length }) => [length, 'high', 'correction', 'y'];
