import type { Results } from './schema.ts';

/** A results file, and the name that messages call it by. */
export interface Source {
  readonly name: string;
  readonly results: Results;
}

/** One self-contained page. `script` is the text of dist/assets/report-page.js. */
export function renderHtml(sources: readonly Source[], script: string): string {
  const data = JSON.stringify(sources).replaceAll('<', '\\u003c');
  return `<!doctype html><meta charset="utf-8"><title>lowbit report</title><script id="report-data" type="application/json">${data}</script><script type="module">${script}</script>`;
}
