// Runs at the end of the build, so that the package's JSON Schema cannot fall behind the reader.
import { writeFileSync } from 'node:fs';
import { resultsJsonSchema } from '../src/schema.ts';

writeFileSync(
  new URL('../../dist/assets/results.schema.json', import.meta.url),
  `${JSON.stringify(resultsJsonSchema(), null, 2)}\n`,
);
