/** One set of compiled kernels in a release. */
export interface Target {
  arch: number;
  /** The major version of the compiler. Drivers of that or a later one can load its output. */
  generation: 11 | 12 | 13;
  /** Jetson code runs on its own chip alone; other code also on later chips of its family. */
  jetson?: string;
}

export const targets: readonly Target[] = [
  { arch: 72, generation: 11, jetson: 'Xavier, JetPack 5' },
  { arch: 75, generation: 11 },
  { arch: 80, generation: 11 },
  { arch: 86, generation: 11 },
  { arch: 87, generation: 11, jetson: 'Orin, JetPack 5' },
  { arch: 87, generation: 12, jetson: 'Orin, JetPack 6' },
  { arch: 87, generation: 13, jetson: 'Orin, JetPack 7' },
  { arch: 89, generation: 11 },
  { arch: 90, generation: 12 },
  { arch: 100, generation: 12 },
  { arch: 110, generation: 13, jetson: 'Thor, JetPack 7' },
  { arch: 120, generation: 12 },
];

/** Its PTX is packed too, for the driver to compile for chips that came after the release. */
export const portableTarget: Target = { arch: 80, generation: 11 };

/** The first architecture with `dp4a`. */
export const oldestArch = 61;

export function variantOf(arch: number, hasWgmma: boolean): string {
  if (hasWgmma) return 'wgmma';
  return arch >= 80 ? 'mma-m16n8k32' : arch >= 75 ? 'mma-m8n8k16' : 'dp4a';
}

export function generationOf(driverVersion: number): number {
  return Math.floor(driverVersion / 1000);
}

export function packedName(
  module: { name: string; hash: string },
  { arch, generation }: Target,
  kind: 'cubin' | 'ptx',
): string {
  return `sm_${arch}-cuda${generation}/${module.name}-${module.hash}.${kind}`;
}

/** The targets whose cubins a GPU can run, best first. */
export function targetsFor(arch: number, driverVersion: number): Target[] {
  const family = (of: number) => Math.floor(of / 10);
  const fits = (target: Target) =>
    target.arch === arch ||
    (!target.jetson && target.arch < arch && family(target.arch) === family(arch));
  return targets
    .filter((target) => fits(target) && target.generation <= generationOf(driverVersion))
    .sort((a, b) => b.arch - a.arch || b.generation - a.generation);
}
