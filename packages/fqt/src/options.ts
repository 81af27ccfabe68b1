// What the public functions of lowbit/fqt and lowbit/nn refuse.
import {
  badInput,
  checkChoice,
  checkInteger,
  checkOptions,
  describeValue,
  maxElements,
  nearestName,
  Tensor,
} from '@lowbit/core';

export function checkRange(name: string, value: number, min: number, max: number): void {
  if (typeof value !== 'number' || !(value >= min && value <= max)) {
    throw badInput(`${name} must be a number from ${min} to ${max}, not ${describeValue(value)}`);
  }
}

/** Each value must be true or false. */
export function checkFlags(flags: Readonly<Record<string, unknown>>): void {
  for (const name in flags) checkChoice(name, flags[name], [true, false]);
}

/** As `checkChoice`, for a long list of names. */
export function checkName(subject: string, name: unknown, known: readonly string[]): void {
  if (known.includes(name as string)) return;
  const given = describeValue(name);
  const nearest = known.length > 0 ? `; the nearest is ${nearestName(given, known)}` : '';
  throw badInput(`${subject} must be one of ${known.join(', ')}, not ${given}${nearest}`);
}

/** Refuses arguments past the last that `subject` takes, which JavaScript would drop. */
export function checkArity(subject: string, given: number, most: number, advice?: string): void {
  if (given <= most) return;
  const taken = ['no argument', '1 argument'][most] ?? `${most} arguments`;
  throw badInput(`${subject} takes ${taken}, not ${given}${advice ? `; ${advice}` : ''}`);
}

/** For a message: `expected` names what `value` should have been. */
export function checkKind(name: string, value: unknown, holds: boolean, expected: string): void {
  if (!holds) throw badInput(`${name} must be ${expected}, not ${describeValue(value)}`);
}

export function checkTensor(name: string, value: unknown): void {
  checkKind(name, value, value instanceof Tensor, 'a tensor');
}

/** Each value must be the size of an axis. */
export function checkSizes(sizes: Readonly<Record<string, number>>): void {
  for (const name in sizes) checkInteger(name, sizes[name], 1, maxElements);
}

/** Without the index and the list that `map` and `reduce` add to a callback's arguments. */
function ownArguments(args: readonly unknown[]): readonly unknown[] {
  if (args.length < 3) return args;
  const [item, index, list] = args.slice(-3);
  const iterated = Array.isArray(list) && typeof index === 'number' && list[index] === item;
  return iterated ? args.slice(0, -2) : args;
}

/** For a function or method of one argument. It may still be given to `map`. */
export function checkOneInput(name: string, args: readonly unknown[], advice?: string): void {
  checkArity(name, ownArguments(args).length, 1, advice);
}

/** A function that takes `most` arguments and refuses more. It may still be given to `map`. */
export function taking<Args extends unknown[], Result>(
  name: string,
  most: number,
  work: (...args: Args) => Result,
): (...args: Args) => Result {
  return (...args) => {
    const own = ownArguments(args);
    checkArity(name, own.length, most);
    return work(...(own as Args));
  };
}

/** A recipe's function takes one object, of these keys. */
export function checkRecipeOptions<Options extends object>(
  name: string,
  args: readonly [options: Options | undefined, ...surplus: unknown[]],
  keys: readonly (keyof Options & string)[],
): void {
  checkOneInput(name, args);
  checkOptions(name, args[0], keys);
}
