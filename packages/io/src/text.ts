import { badInput, messageOf } from '@lowbit/core';

/** By byte-order mark, or else by the zero byte that UTF-16 gives a first ASCII character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return 'utf-16be';
  return 'utf-8';
}

/**
 * The text of a UTF-8 or UTF-16 file, with no byte-order mark and with `\n` line ends. Other
 * encodings cannot be told apart, so they are refused. `name` starts the error message.
 */
export function decodeText(bytes: Uint8Array, name: string): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n');
  } catch (error) {
    if (!(error instanceof TypeError)) throw badInput(`${name}: ${messageOf(error)}`);
    throw badInput(
      `${name}: not valid ${encoding.toUpperCase()} text; it is cut short, binary, or needs saving as UTF-8`,
    );
  }
}
