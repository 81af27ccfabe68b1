import { badInput, describeValue } from '@lowbit/core';
import { fileURLToPath } from 'node:url';

/** The path that a public function was given. `extra` are the arguments that it does not take. */
export function pathOf(subject: string, path: unknown, extra: readonly unknown[] = []): string {
  const unused = extra.find((value) => value !== undefined && typeof value !== 'number');
  // A number first is the index that `paths.map(read)` passes, with the list after it.
  if (unused !== undefined && typeof extra[0] !== 'number')
    throw badInput(`${subject} takes no further argument, but was given ${describeValue(unused)}`);
  if (path instanceof URL && path.protocol === 'file:') return fileURLToPath(path);
  if (typeof path === 'string' && path !== '') return path;
  const given = path === '' ? 'an empty string' : describeValue(path);
  throw badInput(`${subject} needs a path, not ${given}`);
}
