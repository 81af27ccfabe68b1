import type { Encoder } from '../call.ts';

export const center: Encoder<'center'> = ({ batch, rows, cols }) => [batch, rows, cols, 'x', 'y'];
