// No public call ignores what it is given. Each valid call is spoiled in every place, one at a time.
import { afterAll, describe, expect, test, vi } from 'vitest';
import { device, exported, instances, opaque, validCalls } from './valid-calls.ts';

vi.stubEnv('LOWBIT_BACKEND', 'reference');
afterAll(() => device.close());

/**
 * They take any value. Those that clean up are also handed to event listeners, and never refuse. A
 * backend that wraps `reference` passes its own options on to it; `openDevice` checks a user's.
 */
const takeAnything = /^(LowbitError|Device\.keep|Device\.close|reference\.open|(\w+\.)?dispose)$/;

/** Marked `@internal`, and so not in the published types. */
const internal = `Device.isTemporary Device.reallocate Device.trim Device.peakBytesOf
  Device.timeNs Device.checkOpen Tensor.view Rope.rotate Stamp.transformed
  Stamp.restored Ssd.scanWith Ssd.measure Device.everyTime Device.fuses Device.implements
  Device.otherCandidates Device.record Device.workCounts KvCache.advance Rope.tablesFor`.split(
  /\s+/,
);

const isClass = (value: unknown) => typeof value === 'function' && /^class\b/.test(String(value));
const isPlain = (value: unknown): value is Record<string, unknown> =>
  value?.constructor === Object && !opaque.has(value);

function methodsOf(instance: object): string[] {
  const holder = isPlain(instance) ? instance : Object.getPrototypeOf(instance);
  return Object.entries(Object.getOwnPropertyDescriptors(holder))
    .filter(([name, { value }]) => name !== 'constructor' && typeof value === 'function')
    .map(([name]) => name);
}

async function call(name: string, args: unknown[]): Promise<unknown> {
  const [owner, method] = name.split('.');
  if (method) return Reflect.apply(Reflect.get(instances[owner], method), instances[owner], args);
  const target = exported[name] as () => unknown;
  return isClass(target) ? Reflect.construct(target, args) : Reflect.apply(target, null, args);
}

interface Fault {
  what: string;
  value: unknown;
  /** What the message must hold. */
  says?: string;
}

/** `value` with one part replaced by something of the wrong type, or one key too many. */
function* faultsOf(value: unknown, place: string, inList = false): Iterable<Fault> {
  const wrong: unknown[] = [opaque.has(value as object) ? [1] : { junk: 1 }];
  // A filter may be any text, and a list of data may hold NaN and booleans.
  if (!(value instanceof RegExp)) wrong.push('junk');
  if (!inList) wrong.push(typeof value === 'boolean' ? 1 : true);
  if (!inList && typeof value === 'number') wrong.push(NaN, `${value}`);
  for (const junk of wrong) yield { what: `${place} = ${JSON.stringify(junk)}`, value: junk };
  if (Array.isArray(value)) {
    for (const [index, part] of value.entries()) {
      for (const fault of faultsOf(part, `${place}[${index}]`, true))
        yield { ...fault, value: value.with(index, fault.value) };
    }
  } else if (isPlain(value)) {
    yield { what: `${place}.mask`, value: { ...value, mask: true }, says: 'mask' };
    for (const [key, part] of Object.entries(value)) {
      const misspelt = `${key.toUpperCase()}_`;
      const says = `the nearest is ${key},`;
      yield { what: `${place}.${misspelt}`, value: { ...value, [misspelt]: part }, says };
      for (const fault of faultsOf(part, `${place}.${key}`))
        yield { ...fault, value: { ...value, [key]: fault.value } };
    }
  }
}

test('every export and method has a call in the table', () => {
  const entries = Object.entries(exported);
  const owners = entries.filter(([, value]) => isClass(value) || typeof value === 'object');
  expect(Object.keys(instances)).toEqual(
    expect.arrayContaining(owners.map(([name]) => name).filter((name) => !takeAnything.test(name))),
  );
  const names = [
    ...entries.filter(([, value]) => typeof value === 'function').map(([name]) => name),
    ...Object.entries(instances).flatMap(([owner, instance]) =>
      methodsOf(instance).map((method) => `${owner}.${method}`),
    ),
  ].filter((name) => !takeAnything.test(name) && !internal.includes(name));
  expect(Object.keys(validCalls).sort()).toEqual(names.sort());
});

describe.each(Object.entries(validCalls))('%s', (name, args) => {
  test('refuses each fault as bad-input, and leaves nothing behind', async () => {
    await call(name, args);
    const faults = args.flatMap((argument, index) =>
      Array.from(faultsOf(argument, `argument ${index + 1}`), (fault) => ({
        ...fault,
        value: args.with(index, fault.value),
      })),
    );
    faults.push({ what: 'a surplus argument', value: [...args, 0] });
    const { liveBytes } = device.memory();
    const missed: string[] = [];
    for (const { what, value, says = '' } of faults) {
      const outcome = await call(name, value).then(
        () => 'was accepted',
        ({ code, message }) => (code === 'bad-input' && message.includes(says) ? '' : message),
      );
      if (outcome) missed.push(`${what}: ${outcome}`);
    }
    expect(missed).toEqual([]);
    expect(device.memory().liveBytes).toBe(liveBytes);
  });
});

test.each(['lazy', 'dequantize', 'uniform', 'operandsOf'])('%s can be given to map', (name) => {
  expect(validCalls[name].map(exported[name] as () => unknown)).toHaveLength(1);
});
