// Gathers dist/web, so that this one folder can be copied to any static host.
import { cpSync, renameSync } from 'node:fs';

const dist = new URL('../../../dist/', import.meta.url);
const site = new URL('web', dist);

renameSync(new URL('assets/web', dist), site);
cpSync(new URL('../static', import.meta.url), site, { recursive: true });
for (const asset of ['assets/wasm', 'assets/report-page.js']) {
  cpSync(new URL(asset, dist), new URL(`web/${asset}`, dist), { recursive: true });
}
