import { type Backend, type Driver, type KernelSpec, opNames, type Region } from '@lowbit/core';

type Pair = readonly unknown[];

/** Does everything on one thread and on `threads`, and fails any read whose bytes differ. */
export function twins(backend: Backend): Backend {
  return {
    name: backend.name,
    async open({ threads }) {
      return mirror([await backend.open({ threads }), await backend.open({ threads: 1 })]);
    },
  };
}

function mirror(drivers: Driver[]): Driver<Pair> {
  const part = (region: Region<Pair>, i: number) => ({ ...region, buffer: region.buffer[i] });
  const prepare = (spec: KernelSpec) => {
    const kernels = drivers.map((driver) => driver.kernels[spec.op]?.(spec as never));
    const launch = (operands: Record<string, Region<Pair>>, scalars: Record<string, number>) =>
      kernels.forEach((kernel, i) => {
        const parts = Object.entries(operands).map(([name, region]) => [name, part(region, i)]);
        kernel?.launch(Object.fromEntries(parts), scalars);
      });
    return { launch };
  };
  return {
    info: drivers[0].info,
    kernels: Object.fromEntries(opNames.map((op) => [op, prepare])),
    alloc: (bytes) => drivers.map((driver) => driver.alloc(bytes)),
    free: (pair) => drivers.forEach((driver, i) => driver.free(pair[i])),
    write: (region, bytes) => drivers.forEach((driver, i) => driver.write(part(region, i), bytes)),
    clear: (region) => drivers.forEach((driver, i) => driver.clear(part(region, i))),
    async read(region) {
      const [many, one] = await Promise.all(
        drivers.map((driver, i) => driver.read(part(region, i))),
      );
      if (Buffer.compare(many, one) !== 0) throw new Error('the thread count changed the result');
      return many;
    },
    finish: async () => void (await Promise.all(drivers.map((driver) => driver.finish()))),
    close: async () => void (await Promise.all(drivers.map((driver) => driver.close()))),
  };
}
