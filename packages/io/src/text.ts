import { badInput, messageOf } from '@lowbit/core';

/** By byte-order mark, or else by the zero byte that UTF-16 gives a first ASCII character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return 'utf-16be';
  return 'utf-8';
}

function decoderOf(start: Uint8Array, name: string) {
  const encoding = encodingOf(start);
  const decoder = new TextDecoder(encoding, { fatal: true });
  return (bytes: Uint8Array | undefined, stream: boolean) => {
    try {
      return decoder.decode(bytes, { stream });
    } catch (error) {
      if (!(error instanceof TypeError)) throw badInput(`${name}: ${messageOf(error)}`);
      throw badInput(
        `${name}: not valid ${encoding.toUpperCase()} text; it is cut short, binary, or needs saving as UTF-8`,
      );
    }
  };
}

const withPlainEnds = (text: string) => text.replace(/\r\n?/g, '\n');

/**
 * The text of a UTF-8 or UTF-16 file, with no byte-order mark and with `\n` line ends. Other
 * encodings cannot be told apart, so they are refused. `name` starts the error message.
 */
export function decodeText(bytes: Uint8Array, name: string): string {
  return withPlainEnds(decoderOf(bytes, name)(bytes, false));
}

/** As {@link decodeText}, in pieces of whole lines. The first block has at least two bytes. */
export function* decodeBlocks(blocks: Iterable<Uint8Array>, name: string): Generator<string> {
  let decode: ReturnType<typeof decoderOf> | undefined;
  let rest = '';
  for (const block of blocks) {
    const text = (decode ??= decoderOf(block, name))(block, true);
    // A carriage return at the very end may be half of a line end.
    const end = Math.max(text.lastIndexOf('\n'), text.slice(0, -1).lastIndexOf('\r')) + 1;
    if (end > 0) yield withPlainEnds(rest + text.slice(0, end));
    rest = end > 0 ? text.slice(end) : rest + text;
  }
  yield withPlainEnds(rest + (decode?.(undefined, false) ?? ''));
}

/** A text that can be gone through several times, without being held whole. */
export interface TextSource {
  /** Starts error messages. */
  readonly file: string;
  readonly bytes: number;
  /** Each is whole lines, with `\n` ends. */
  pieces(): Iterable<string>;
}

export function sourceOf(text: string, file: string): TextSource {
  return { file, bytes: text.length, pieces: () => [text] };
}

/** The first `count` lines that are not blank, and any blank ones among them. Long ones are fewer. */
export function firstLines(source: TextSource, count: number): string {
  const lines: string[] = [];
  let [found, length] = [0, 0];
  for (const piece of source.pieces()) {
    for (let start = 0; start < piece.length;) {
      const end = piece.indexOf('\n', start) + 1 || piece.length;
      lines.push(piece.slice(start, end));
      if (end - start > 1) found++;
      length += end - start;
      if (found === count || length > 2 ** 21) return lines.join('');
      start = end;
    }
  }
  return lines.join('');
}
