import { badInput } from '@lowbit/core';
import type { Settings } from './settings.ts';

/** In a list, parameters are named by their place among all of the optimizer's. */
export type ParameterList<P> = readonly P[] | Readonly<Record<string, P>> | ReadonlyMap<string, P>;

/** Parameters with settings of their own. */
export type ParameterGroup<P> = Partial<Settings> & { params: ParameterList<P> };

export type Parameters<P> = ParameterList<P> | readonly ParameterGroup<P>[];

export interface NamedGroup<P> {
  overrides: Partial<Settings>;
  members: [name: string, parameter: P][];
}

function isGroup<P>(value: unknown): value is ParameterGroup<P> {
  return typeof value === 'object' && value !== null && 'params' in value;
}

export function namedGroups<P>(given: Parameters<P>): NamedGroup<P>[] {
  const grouped = Array.isArray(given) && given.some(isGroup);
  const groups: unknown[] = grouped ? given : [{ params: given }];
  const [names, seen] = [new Set<string>(), new Set<P>()];
  const result = groups.map((group) => {
    if (!isGroup<P>(group)) throw badInput('give either parameters or groups of them, not both');
    const { params, ...overrides } = group;
    const listed = Array.isArray(params);
    if (
      !listed &&
      !(params instanceof Map) &&
      Object.getPrototypeOf(params ?? 0) !== Object.prototype
    ) {
      throw badInput('parameters must be in a list, or in an object or a Map by name');
    }
    const entries =
      params instanceof Map
        ? [...(params as Map<string, P>)]
        : Object.entries(params as Record<string, P>);
    const members = entries.map(([key, parameter]): [string, P] => {
      const name = listed ? String(names.size) : key;
      if (names.has(name)) throw badInput(`two parameters are named ${name}`);
      if (seen.has(parameter)) throw badInput(`parameter ${name} is given twice`);
      names.add(name);
      seen.add(parameter);
      return [name, parameter];
    });
    return { overrides, members };
  });
  if (names.size === 0) throw badInput('an optimizer needs at least one parameter');
  return result;
}
