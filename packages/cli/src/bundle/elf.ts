// What a 64-bit, little-endian ELF file needs of the machine that loads it. See elf(5).

const machines: Record<number, Elf['machine']> = { 62: 'x64', 183: 'arm64', 190: 'cuda' };
const sectionTypes = { dynamic: 6, versionNeeds: 0x6ffffffe };
const neededLibraryTag = 1;

export interface Elf {
  machine?: 'x64' | 'arm64' | 'cuda';
  /** The shared libraries that it names. */
  libraries: string[];
  /** The newest version of glibc whose symbols it uses. */
  glibc?: string;
}

export function compareVersions(a: string, b: string): number {
  return a.localeCompare(b, 'en', { numeric: true });
}

function parse(file: Buffer): Elf {
  const u64 = (at: number) => Number(file.readBigUInt64LE(at));
  const sections = Array.from({ length: file.readUInt16LE(60) }, (_, index) => {
    const at = u64(40) + index * file.readUInt16LE(58);
    const [type, link, info] = [4, 40, 44].map((field) => file.readUInt32LE(at + field));
    return { type, link, info, start: u64(at + 24), size: u64(at + 32) };
  });
  const [libraries, versions]: string[][] = [[], []];
  for (const { type, link, info, start, size } of sections) {
    const text = (offset: number) => {
      const at = sections[link].start + offset;
      return file.toString('latin1', at, file.indexOf(0, at));
    };
    if (type === sectionTypes.dynamic) {
      for (let at = start; at < start + size; at += 16) {
        if (u64(at) === neededLibraryTag) libraries.push(text(u64(at + 8)));
      }
    } else if (type === sectionTypes.versionNeeds) {
      for (let i = 0, need = start; i < info; i++, need += file.readUInt32LE(need + 12)) {
        let version = need + file.readUInt32LE(need + 8);
        for (let j = 0; j < file.readUInt16LE(need + 2); j++) {
          versions.push(text(file.readUInt32LE(version + 8)));
          version += file.readUInt32LE(version + 12);
        }
      }
    }
  }
  const glibcs = versions.flatMap((name) => /^GLIBC_([\d.]+)$/.exec(name)?.[1] ?? []);
  const glibc = glibcs.sort(compareVersions).at(-1);
  return { machine: machines[file.readUInt16LE(18)], libraries, glibc };
}

/** Undefined for a file of another format, or one that is cut short. */
export function readElf(file: Buffer): Elf | undefined {
  if (file.toString('latin1', 0, 6) !== '\x7fELF\x02\x01') return undefined;
  try {
    return parse(file);
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}
