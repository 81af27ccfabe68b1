export function byId<Element extends HTMLElement = HTMLElement>(id: string): Element {
  return document.getElementById(id) as Element;
}

/** Strings become text, never markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A labelled checkbox of the form. */
export function checkbox(
  input: Pick<HTMLInputElement, 'name' | 'value' | 'checked'> & { disabled?: boolean },
  ...label: (Node | string)[]
): HTMLLabelElement {
  return element(
    'label',
    { className: 'choice' },
    element('input', { type: 'checkbox', ...input }),
    element('span', {}, ...label),
  );
}
