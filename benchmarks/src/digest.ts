import { createHash } from 'node:crypto';

/** A short name for a value that JSON can hold. */
export const digestOf = (value: unknown) =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 16);
