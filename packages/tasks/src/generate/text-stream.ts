import type { Tokenizer } from '@lowbit/models/shared';

/**
 * Turns tokens into text as they come. A character may span several tokens, and a token's text may
 * depend on those before it, so each piece is what new tokens add to the text of the last few.
 */
export class TextStream {
  #shown: number[];
  #waiting: number[] = [];

  constructor(
    private readonly tokenizer: Tokenizer,
    prompt: readonly number[],
  ) {
    this.#shown = prompt.slice(-4);
  }

  /** Empty while a character is incomplete. */
  push(id: number): string {
    this.#waiting.push(id);
    const piece = this.rest;
    if (piece === '' || piece.endsWith('\ufffd')) return '';
    [this.#shown, this.#waiting] = [this.#waiting, []];
    return piece;
  }

  /** What has been held back. */
  get rest(): string {
    const textOf = (ids: number[]) => this.tokenizer.decode(ids, { special: false });
    return textOf([...this.#shown, ...this.#waiting]).slice(textOf(this.#shown).length);
  }
}
