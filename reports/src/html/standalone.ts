import { type Markup, markup, trusted } from './markup.ts';
import { pageDataId } from './page-data.ts';
import style from './style.css?raw';

/** The page can reach no network, whatever a results file holds. */
const policy =
  "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:";

/** A page with its style, data and script inside. `json` must have its `<` escaped. */
export function standalonePage(title: string, body: Markup, json: string, script: string): string {
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<link rel="icon" href="data:,">
<title>${title}</title>
<style>${trusted(style)}</style></head>
<body>${body}
<script id="${pageDataId}" type="application/json">${trusted(json)}</script>
<script type="module">${trusted(script.trim())}</script>
</body></html>
`.text;
}
