import { type Content, markup } from '../html/markup.ts';

/** Adds one element, written as markup, to the end of `parent`. */
export function append<T extends Element = HTMLElement>(parent: Element, content: Content): T {
  parent.insertAdjacentHTML('beforeend', markup`${content}`.text);
  return parent.lastElementChild as T;
}

export function fill(element: Element, content: Content): void {
  element.innerHTML = markup`${content}`.text;
}

export function byId(id: string): HTMLElement {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** A drop-down list, which is left out when there is nothing to choose. */
export function addSelect(
  parent: Element,
  label: string,
  choices: readonly string[],
  selected: number,
  onChange: (index: number) => void,
): void {
  if (choices.length < 2) return;
  const options = choices.map((choice) => markup`<option>${choice}</option>`);
  const select = append<HTMLSelectElement>(
    parent,
    markup`<select aria-label="${label}">${options}</select>`,
  );
  select.selectedIndex = selected;
  select.addEventListener('change', () => onChange(select.selectedIndex));
}
