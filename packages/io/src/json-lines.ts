// Records in JSON Lines, or in one JSON array.
import { badInput, isRecord, messageOf } from '@lowbit/core';
import { firstLines, type TextSource } from './text.ts';
import { badLine, quoted } from './wording.ts';

export interface JsonRecord {
  readonly fields: Readonly<Record<string, unknown>>;
  /** Such as `line 3`, for messages. */
  readonly place: string;
}

const kindOf = (value: unknown) =>
  value === null ? 'null' : Array.isArray(value) ? 'a list' : `a ${typeof value}`;

function* recordsOfArray(source: TextSource): Generator<JsonRecord> {
  let items: unknown[];
  try {
    items = JSON.parse([...source.pieces()].join('')) as unknown[];
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    throw badInput(
      `${source.file}: it starts with [ but is not one JSON list (${messageOf(error)}); write one object on each line`,
    );
  }
  for (const [index, fields] of items.entries()) {
    const place = `item ${index + 1}`;
    if (!isRecord(fields))
      throw badInput(`${source.file}, ${place}: it is ${kindOf(fields)}, not a JSON object`);
    yield { fields, place };
  }
}

/** Blank lines are passed over. */
export function* recordsOf(source: TextSource): Generator<JsonRecord> {
  if (/^\s*\[/.test(firstLines(source, 2))) return yield* recordsOfArray(source);
  let line = 0;
  for (const piece of source.pieces()) {
    const texts = piece.split('\n');
    if (texts.at(-1) === '') texts.pop();
    // Trimming also takes the byte-order mark of a file that was appended.
    for (const text of texts.map((each) => each.trim())) {
      line++;
      if (text === '') continue;
      let fields: unknown;
      try {
        fields = JSON.parse(text);
      } catch {
        throw badLine(
          source.file,
          line,
          `not JSON: ${quoted(text)}; each line must be one whole JSON object`,
        );
      }
      if (!isRecord(fields))
        throw badLine(source.file, line, `it is ${kindOf(fields)}, not a JSON object`);
      yield { fields, place: `line ${line}` };
    }
  }
}

/** By its name, or else by a start such as `{"text":`. A `.txt` file must have one of `keys` there. */
export function holdsJson(source: TextSource, keys: readonly string[]): boolean {
  if (/\.(jsonl?|ndjson)(\.gz)?$/i.test(source.file)) return true;
  const start = firstLines(source, 3);
  if (!/^\s*(\[\s*)?\{\s*"[^"\n]*"\s*:/.test(start)) return false;
  return !/\.txt(\.gz)?$/i.test(source.file) || keys.some((key) => start.includes(`"${key}"`));
}
