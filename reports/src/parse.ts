import { badInput, messageOf } from '@lowbit/core';
import { z } from 'zod';
import { type Results, resultsSchema, schemaVersion } from './schema.ts';

function parseJson(text: string, name: string): unknown {
  if (text.trim() === '') throw badInput(`${name}: the file is empty`);
  try {
    return JSON.parse(text);
  } catch (error) {
    if (!/^\s*[{[]/.test(text)) throw badInput(`${name}: not a results file: it is not JSON`);
    const message = messageOf(error).replace(/\s+/g, ' ');
    const position = Number(/at position (\d+)/.exec(message)?.[1]);
    const endsEarly = message.includes('end of JSON') || position >= text.trimEnd().length;
    throw badInput(
      endsEarly
        ? `${name}: the file is truncated: its JSON stops before the end`
        : `${name}: not valid JSON: ${message}`,
    );
  }
}

/** Parses and checks the text of a results file. `name` starts every error message. */
export function parseResults(text: string, name: string): Results {
  const data = parseJson(text, name);
  const version = (data as { schema?: unknown } | null)?.schema;
  if (typeof version !== 'number') {
    throw badInput(`${name}: not a lowbit results file: it has no "schema" number`);
  }
  if (version > schemaVersion) {
    throw badInput(
      `${name}: schema ${version} is newer than this lowbit reads (${schemaVersion}); upgrade lowbit`,
    );
  }
  const parsed = resultsSchema.safeParse(data);
  if (!parsed.success) {
    const [{ path, message }] = parsed.error.issues;
    throw badInput(`${name}: not a valid results file: ${z.core.toDotPath(path)}: ${message}`);
  }
  const shard = parsed.data.run?.shard;
  if (shard && shard.index > shard.count) {
    throw badInput(`${name}: there is no shard ${shard.index} of ${shard.count}`);
  }
  return parsed.data;
}
