import {
  type Backend,
  bitsOf,
  operandsOf,
  type Scalars,
  type Driver,
  type KernelSpec,
  type Region,
} from '@lowbit/core';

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
  /** The last byte of packed codes, whose unused bits a kernel may fill with anything. */
  const ragged = new Map<Pair, { at: number; usedBits: number }>();
  const prepare = (spec: KernelSpec) => {
    const kernels = drivers.map((driver) => driver.kernels[spec.op]?.(spec as never));
    const launch = (operands: Record<string, Region<Pair>>, scalars: Scalars) => {
      for (const [name, { dtype, length }] of Object.entries(operandsOf(spec))) {
        const { buffer, byteOffset, byteLength } = operands[name];
        const usedBits = (bitsOf(dtype) * length) % 8;
        if (usedBits > 0) ragged.set(buffer, { at: byteOffset + byteLength - 1, usedBits });
      }
      kernels.forEach((kernel, i) => {
        const parts = Object.entries(operands).map(([name, region]) => [name, part(region, i)]);
        kernel?.launch(Object.fromEntries(parts), scalars);
      });
    };
    return { launch };
  };
  return {
    info: drivers[0].info,
    kernels: Object.fromEntries(Object.keys(drivers[0].kernels).map((op) => [op, prepare])),
    alloc: (bytes) => drivers.map((driver) => driver.alloc(bytes)),
    free: (pair) => drivers.forEach((driver, i) => driver.free(pair[i])),
    write(region, bytes) {
      ragged.delete(region.buffer);
      drivers.forEach((driver, i) => driver.write(part(region, i), bytes));
    },
    clear: (region) => drivers.forEach((driver, i) => driver.clear(part(region, i))),
    async read(region) {
      const last = ragged.get(region.buffer);
      const [many, one] = await Promise.all(
        drivers.map((driver, i) => driver.read(part(region, i))),
      );
      if (last) {
        const at = last.at - region.byteOffset;
        one[at] ^= (one[at] ^ many[at]) & (0xff << last.usedBits);
      }
      if (Buffer.compare(many, one) !== 0) throw new Error('the thread count changed the result');
      return many;
    },
    finish: async () => void (await Promise.all(drivers.map((driver) => driver.finish()))),
    close: async () => void (await Promise.all(drivers.map((driver) => driver.close()))),
  };
}
