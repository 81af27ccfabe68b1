/**
 * A SHA-256 of a backend's crate and the kernel crate beside it, which tells a stale binary from a
 * current one. `extra` names further files, relative to the crate. For Node only.
 */
export function hashSources(crate: string, extra: readonly string[] = []): string {
  const { readdirSync, readFileSync } = process.getBuiltinModule('node:fs');
  const { join } = process.getBuiltinModule('node:path');
  const rustFiles = (folder: string): string[] =>
    readdirSync(join(crate, folder), { recursive: true, encoding: 'utf8' })
      .filter((name) => name.endsWith('.rs'))
      .map((name) => `${folder}/${name.replaceAll('\\', '/')}`);
  const files = [
    'Cargo.toml',
    'Cargo.lock',
    '../cpu-kernels/Cargo.toml',
    ...rustFiles('rust'),
    ...rustFiles('../cpu-kernels/rust'),
    ...extra,
  ];
  const hash = process.getBuiltinModule('node:crypto').createHash('sha256');
  for (const file of files.sort()) {
    hash.update(`${file}\0`).update(readFileSync(join(crate, file)));
  }
  return hash.digest('hex');
}
