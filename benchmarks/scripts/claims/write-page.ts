// Writes the generated parts of docs/claims.md. With --check, it fails if they are stale.
import { withFigures } from '@lowbit/reports/markers';
import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { loadClaims } from './claim.ts';
import { claimsFigures } from './page.ts';
import { recordedFolder, Records } from './records.ts';

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
const path = 'docs/claims.md';
const figures = claimsFigures(await loadClaims(), new Records(recordedFolder));
const text = await withFigures(path, figures);
if (!check) writeFileSync(path, text);
else if (text !== readFileSync(path, 'utf8')) {
  console.error(`Out of date: ${path}. Run: npm run claims:page`);
  process.exitCode = 1;
}
