import { oneLine } from '../wording.ts';

const entities: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };

/**
 * Text that GitHub shows as it is. Backslashes do not stop mentions, issue numbers, emoji codes or bare
 * links, so a zero-width space breaks those up.
 */
export function escapeMarkdown(text: string): string {
  return oneLine(text)
    .replace(/[\\`*_[\]|~$!#]/g, '\\$&')
    .replace(/[&<>]/g, (character) => entities[character])
    .replace(/@|\\#|:(?=\/\/|[\w\\+-]+:)|www(?=\.)/gi, '$&&#8203;')
    .replace(/^(\s*\d*)([-+=]|[.)](?= ))/, '$1\\$2');
}

/** A table of plain text. Columns whose title ends in `>` are aligned right. */
export function markdownTable(titles: readonly string[], rows: readonly string[][]): string {
  const line = (cells: readonly string[]) => `| ${cells.join(' | ')} |`;
  return [
    line(titles.map((title) => title.replace(/>$/, ''))),
    line(titles.map((title) => (title.endsWith('>') ? '---:' : '---'))),
    ...rows.map((cells) => line(cells.map(escapeMarkdown))),
  ].join('\n');
}
