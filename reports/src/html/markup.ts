/** HTML that is safe to insert. Only {@link markup} and {@link trusted} make it. */
export class Markup {
  constructor(readonly text: string) {}
}

export type Content = Markup | string | number | false | undefined | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (typeof content === 'object') return content.map(render).join('');
  if (content === false || content === undefined) return '';
  return String(content).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/** A template in which every value is escaped, unless it is itself markup. Quote all attributes. */
export function markup(parts: TemplateStringsArray, ...values: Content[]): Markup {
  return new Markup(parts.map((part, i) => part + render(values[i])).join(''));
}

/** For our own style sheet and script, never for anything from a results file. */
export const trusted = (text: string) => new Markup(text);

export interface Column<T> {
  title: string;
  cell: (item: T) => Content;
  kind?: 'number' | 'prose';
}

export function tableBody<T>(columns: readonly Column<T>[], items: readonly T[]): Markup[] {
  const cells = (item: T) => columns.map((c) => markup`<td class="${c.kind}">${c.cell(item)}</td>`);
  return items.map((item) => markup`<tr>${cells(item)}</tr>`);
}

/** Wraps a table so that it scrolls sideways on a phone, by keyboard too. */
export const scrolling = (table: Markup) => markup`<div class="scroll" tabindex="0">${table}</div>`;

/** Columns that are empty throughout are left out. */
export function table<T>(all: readonly Column<T>[], items: readonly T[]): Markup {
  const columns = all.filter(({ cell }) => items.some((item) => render(cell(item)) !== ''));
  const titles = columns.map(({ title, kind }) => markup`<th class="${kind}">${title}</th>`);
  return scrolling(
    markup`<table><thead><tr>${titles}</tr></thead><tbody>${tableBody(columns, items)}</tbody></table>`,
  );
}

/** Says that a list was cut, if it was. */
export function cutNote(shown: number, total: number, noun: string, advice = ''): Content {
  const count = total.toLocaleString('en');
  return (
    total > shown && markup`<p class="note">Showing ${shown} of ${count} ${noun}. ${advice}</p>`
  );
}
