// The keys of `--set`, for workloads and training tasks.
import { badInput, checkChoice, checkInteger } from './errors.ts';
import { maxElements } from './ops/index.ts';

export type ParamValue = number | string | boolean;
export type Params = Readonly<Record<string, ParamValue>>;

/** One key of `--set`. Make it with the functions of {@link param}. */
export interface Param<Value extends ParamValue = ParamValue> {
  readonly default: Value;
  /** An earlier key whose value is the default. */
  readonly follows?: string;
  /** What the key takes, for `lowbit list`. */
  readonly accepts: string;
  /** Takes a value or its text, and throws `bad-input` if it is not acceptable. */
  parse(key: string, given: ParamValue): Value;
}

export type ParamSpecs<P extends Params = Params> = { readonly [Key in keyof P]: Param<P[Key]> };

function toNumber(key: string, given: ParamValue): number {
  const isDecimal = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(String(given));
  if (!isDecimal || !Number.isFinite(Number(given))) {
    throw badInput(`${key} must be a number, not ${JSON.stringify(given)}`);
  }
  return Number(given);
}

function integer(initial: number, min: number, max: number): Param<number> {
  return {
    default: initial,
    accepts: `${min} to ${max}`,
    parse(key, given) {
      const value = toNumber(key, given);
      checkInteger(key, value, min, max);
      return value;
    },
  };
}

function size(initial: number, follows?: string): Param<number> {
  return { ...integer(initial, 1, maxElements), accepts: 'a size', follows };
}

function real(initial: number, { min = 0, below = Infinity } = {}): Param<number> {
  const accepts = `at least ${min}${below < Infinity ? ` and below ${below}` : ''}`;
  return {
    default: initial,
    accepts,
    parse(key, given) {
      const value = toNumber(key, given);
      if (value < min || value >= below) throw badInput(`${key} must be ${accepts}, not ${value}`);
      return value;
    },
  };
}

function flag(initial: boolean): Param<boolean> {
  return {
    default: initial,
    accepts: 'true or false',
    parse(key, given) {
      const text = String(given).toLowerCase();
      checkChoice(key, text, ['true', 'false']);
      return text === 'true';
    },
  };
}

/** The first choice is the default. */
function choice<const Choice extends string>(...choices: Choice[]): Param<Choice> {
  return {
    default: choices[0],
    accepts: choices.join(' or '),
    parse(key, given) {
      checkChoice(key, given, choices);
      return given as Choice;
    },
  };
}

function text(initial: string, accepts: string): Param<string> {
  return { default: initial, accepts, parse: (_, given) => String(given) };
}

/**
 * Makers of the keys in a workload's `params`, which `--set` changes: one for each type of value.
 */
export const param = { size, integer, real, flag, choice, text };

export function defaultOf(spec: Param, earlier: Params): ParamValue {
  return spec.follows === undefined ? spec.default : earlier[spec.follows];
}

/** A checked value for every key of `specs`, in their order. Other keys of `given` are ignored. */
export function resolveParams(specs: ParamSpecs, given: Partial<Params>): Params {
  const params: Record<string, ParamValue> = {};
  for (const [key, spec] of Object.entries(specs)) {
    params[key] = spec.parse(key, given[key] ?? defaultOf(spec, params));
  }
  return params;
}
