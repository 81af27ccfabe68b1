// What the package knows of where it runs. It may be imported in a browser, but the functions
// that find folders are for Node alone.
// eslint-disable-next-line @nx/enforce-module-boundaries -- the root manifest is no project's source
import { version } from '../../../package.json';
import { LowbitError } from './errors.ts';

export const packageVersion: string = version;

/** What to do when a bundler has taken the package's code away from its files, in Node. */
export const keepExternal =
  "keep lowbit out of the server's bundle, with `--external:lowbit` in esbuild, " +
  "`externals: /^lowbit($|\\/)/, externalsType: 'node-commonjs'` in webpack, " +
  "or `serverExternalPackages: ['lowbit']` in Next.js";

/**
 * The folder of the module whose `import.meta.url` this is. Bundlers do not follow paths that are
 * made from it, as they do `new URL(path, import.meta.url)`. In a CommonJS bundle there is no URL.
 */
export function moduleFolder(url: string | undefined): string {
  if (!url) throw new LowbitError('unavailable', `lowbit cannot find its files: ${keepExternal}`);
  const path = process.getBuiltinModule('node:url').fileURLToPath(url);
  return process.getBuiltinModule('node:path').dirname(path);
}

/** Where this user's selection record and locally built binaries go. It may not exist yet. */
export function cacheDirectory(): string {
  const { env, platform } = process;
  const { join, resolve } = process.getBuiltinModule('node:path');
  if (env.LOWBIT_CACHE_DIR) return resolve(env.LOWBIT_CACHE_DIR);
  if (env.XDG_CACHE_HOME) return join(env.XDG_CACHE_HOME, 'lowbit');
  if (platform === 'win32' && env.LOCALAPPDATA) return join(env.LOCALAPPDATA, 'lowbit', 'Cache');
  const os = process.getBuiltinModule('node:os');
  try {
    return join(os.homedir(), platform === 'darwin' ? 'Library/Caches' : '.cache', 'lowbit');
  } catch {
    // A container's user may have no home. A path under a device can be neither read nor written.
    return join(os.devNull, 'lowbit');
  }
}

/** The optional package in which a release has the binaries for a platform, such as `linux-x64`. */
export const platformPackageName = (platform: string) => `@lowbit/${platform}`;

/** The folder of that package, if it is installed. It is laid out as dist/assets is. */
export function findPlatformPackage(platform: string): string | undefined {
  const { resolve } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  try {
    const manifest = resolve(`${platformPackageName(platform)}/package.json`);
    return process.getBuiltinModule('node:path').dirname(manifest);
  } catch {
    return undefined;
  }
}
