// Finds and reads the .wasm files, wherever a bundler or the caller has put them.
import { badInput, describeValue, type OpenOptions } from '@lowbit/core';
import { keepExternal } from '@lowbit/core/environment';

export type Variant = 'simd128' | 'relaxed-simd';

const nodeFs = () => globalThis.process?.getBuiltinModule?.('node:fs');

/** Each URL is spelled out, so that bundlers find the files. Some formats have no `import.meta`. */
function packagedUrl(variant: Variant): URL | undefined {
  try {
    return variant === 'simd128'
      ? new URL('../assets/wasm/simd128.wasm', import.meta.url)
      : new URL('../assets/wasm/relaxed-simd.wasm', import.meta.url);
  } catch {
    return undefined;
  }
}

/** In Node, a string that is not a URL is a path. */
async function read(place: string | URL): Promise<Uint8Array<ArrayBuffer>> {
  const [fs, text] = [nodeFs(), String(place)];
  if (fs && !/^(https?|data|blob):/.test(text)) {
    return fs.readFileSync(text.startsWith('file:') ? new URL(text) : text);
  }
  const response = await fetch(text);
  if (!response.ok) throw new Error(`${response.url} answered with status ${response.status}`);
  return new Uint8Array(await response.arrayBuffer());
}

/** A copy, which the caller may change. */
export async function readModule(
  variant: Variant,
  wasmFile?: OpenOptions['wasmFile'],
): Promise<Uint8Array<ArrayBuffer>> {
  if (wasmFile) {
    const file = await wasmFile(`${variant}.wasm`);
    if (typeof file === 'string') return read(file);
    if (file instanceof Uint8Array) return new Uint8Array(file);
    if (file instanceof ArrayBuffer) return new Uint8Array(file.slice(0));
    if (typeof file?.href === 'string') return read(file.href);
    throw badInput(`wasmFile must give a URL or bytes, not ${describeValue(file)}`);
  }
  const folder = nodeFs() && process.env.LOWBIT_WASM_MODULES;
  const place = folder ? `${folder}/${variant}.wasm` : packagedUrl(variant);
  if (!place) throw new Error('the bundle is not an ES module, so it has no import.meta.url');
  return read(place);
}

/** The line to add, when the package's own file could not be loaded. */
export function missingFileAdvice(variant: Variant): string {
  if (nodeFs()) return `If this program is bundled, ${keepExternal}`;
  const url = packagedUrl(variant);
  const option = 'pass the wasmFile option to openDevice';
  if (!url) return `Build with \`--format=esm\` in esbuild, or ${option}`;
  if (String(url).includes('/.vite/')) {
    return "Add `optimizeDeps: { exclude: ['lowbit'] }` to Vite's settings";
  }
  return `Copy the folder node_modules/lowbit/dist/assets/wasm so that ${url} is served, or ${option}`;
}
