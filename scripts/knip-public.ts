// A preprocessor for knip, which calls a workspace's export unused if only packages/api passes it on.
import type { Preprocessor } from 'knip';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './projects.ts';

const folder = join(root, 'packages/api/src');
const publicNames = readdirSync(folder).flatMap((file) =>
  [...readFileSync(join(folder, file), 'utf8').matchAll(/^export (?:type )?\{(.*?)\}/gms)].flatMap(
    ([, list]) => list.match(/\w+/g) ?? [],
  ),
);

const dropPublicNames: Preprocessor = (results) => {
  for (const kind of ['exports', 'types'] as const) {
    for (const issues of Object.values(results.issues[kind])) {
      for (const [key, { symbol }] of Object.entries(issues)) {
        if (!publicNames.includes(symbol)) continue;
        Reflect.deleteProperty(issues, key);
        results.counters[kind]--;
      }
    }
  }
  return results;
};

export default dropPublicNames;
