import { oneLine } from '../wording.ts';

/**
 * Text to hand to xmlbuilder2, which escapes all but an `&` that seems to start an entity. XML cannot
 * hold control characters or half a surrogate pair, even escaped.
 */
export function xmlText(text: string): string {
  return oneLine(text)
    .replace(/[\p{Cs}\uFFFE\uFFFF]/gu, '\uFFFD')
    .replaceAll('&', '&amp;');
}
