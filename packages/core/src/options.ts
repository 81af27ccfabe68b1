// Refuses the keys and arguments that a public function would otherwise ignore.
import { closest } from 'fastest-levenshtein';
import { badInput, describeValue } from './errors.ts';
import { isRecord } from './is-record.ts';

/** The known name that `name` most likely means: one that it holds or is held by, else the closest. */
export function nearestName(name: string, known: readonly string[]): string | undefined {
  const plain = (text: string) => text.toLowerCase().replace(/[-_]/g, '');
  const [wanted, plains] = [plain(name).slice(0, 100), known.map(plain)];
  const related = plains.filter(
    (other) =>
      Math.min(other.length, wanted.length) > 2 &&
      (wanted.includes(other) || other.includes(wanted)),
  );
  return known[plains.indexOf(closest(wanted, related.length > 0 ? related : plains))];
}

/** Options must be absent or an object of known keys. A key whose value is undefined is not given. */
export function checkOptions<Options extends object>(
  subject: string,
  options: Options | undefined,
  known: readonly (keyof Options & string)[],
): void {
  if (options === undefined) return;
  if (!isRecord(options)) {
    throw badInput(`the options of ${subject} must be an object, not ${describeValue(options)}`);
  }
  for (const key in options) {
    if (options[key] === undefined || (known as readonly string[]).includes(key)) continue;
    const advice =
      known.length === 0
        ? 'it takes none'
        : `the nearest is ${nearestName(key, known)}, and it takes ${known.join(', ')}`;
    throw badInput(`${subject} has no option ${JSON.stringify(key)}; ${advice}`);
  }
}

/** The same for an object that cannot be left out. */
export function checkFields<Fields extends object>(
  subject: string,
  fields: Fields,
  known: readonly (keyof Fields & string)[],
): void {
  if (!isRecord(fields)) {
    const wanted = `an object { ${known.join(', ')} }`;
    throw badInput(`${subject} takes ${wanted}, not ${describeValue(fields)}`);
  }
  checkOptions(subject, fields, known);
}
