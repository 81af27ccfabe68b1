// Checks what callers pass, before any probe spends seconds on it.
import {
  type Backend,
  badInput,
  checkChoice,
  checkFunction,
  checkInteger,
  checkOptions,
  describeValue,
  maxThreads,
  nearestName,
  type OpenOptions,
} from '@lowbit/core';
import { families } from './record.ts';
import type { DeviceOptions, SelectOptions } from './selector.ts';

export function checkName(subject: string, name: unknown, names: readonly string[]): void {
  if (typeof name !== 'string' || names.includes(name)) return checkChoice(subject, name, names);
  const nearest = nearestName(name, names);
  throw badInput(
    `${subject} must be one of ${names.join(', ')}, not ${name}; the nearest is ${nearest}`,
  );
}

export function checkNoMore(usage: string, extra: readonly unknown[]): void {
  const given = extra.find((argument) => argument !== undefined);
  if (given === undefined) return;
  throw badInput(`${usage} takes no more arguments, but was also given ${describeValue(given)}`);
}

const wasmKeys = ['wasmFile', 'wasmMaxBytes'] as const;

function checkWasmOptions({ wasmFile, wasmMaxBytes }: OpenOptions): void {
  if (wasmFile !== undefined) checkFunction('wasmFile', wasmFile);
  if (wasmMaxBytes !== undefined) checkInteger('wasmMaxBytes', wasmMaxBytes, 2 ** 26, 2 ** 32);
}

export function checkSelectOptions(options: SelectOptions): void {
  checkOptions('selectBackend', options, ['family', 'force', ...wasmKeys]);
  checkWasmOptions(options);
  if (options.family !== undefined) checkName('family', options.family, families);
  if (options.force !== undefined) checkChoice('force', options.force, [true, false]);
}

export function checkBackendValue(backend: Backend): void {
  if (typeof backend.open === 'function') return;
  throw badInput(
    'the first argument of openDevice must be a name, or a backend with an open function; ' +
      "options come second, as in openDevice('auto', { threads: 2 })",
  );
}

/** `ownKeys` are those that the backend takes beyond every backend's. */
export function checkDeviceOptions(options: DeviceOptions, ownKeys: readonly string[] = []): void {
  checkOptions('openDevice', options, ['threads', 'family', ...wasmKeys, ...(ownKeys as never[])]);
  checkWasmOptions(options);
  if (options.threads !== undefined) checkInteger('threads', options.threads, 1, maxThreads);
  if (options.family !== undefined) checkName('family', options.family, families);
}
