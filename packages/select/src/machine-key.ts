import { packageVersion } from '@lowbit/core/environment';
import { cacheFolder, packedFolders } from '@lowbit/cuda/files';
import { addonFiles } from '@lowbit/native/locations';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { availableParallelism, cpus, release } from 'node:os';
import { join } from 'node:path';

/** Settings that change which devices a backend finds, or how it runs on them. */
const deviceSettings =
  /^(LOWBIT_(NATIVE|WASM|WEBGPU|CUDA|NVRTC)|VK_|CUDA_|NVIDIA_|LD_LIBRARY_PATH)/;

/** Any of these may be missing, unreadable or meant for another system. */
function orEmpty(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

const firstLine = (path: string) => orEmpty(() => readFileSync(path, 'utf8').split('\n')[0]);

const stamp = (path: string) =>
  orEmpty(() => {
    const { size, mtimeMs } = statSync(path);
    return `${size}@${Math.round(mtimeMs)}`;
  });

/** Kernels that are compiled on first use lie beside the addon, and change no ranking. */
const addonStamp = (path: string) => (path.endsWith('.node') ? stamp(path) : '');

const eachIn = (folder: string, describe: (path: string) => string) =>
  orEmpty(() =>
    readdirSync(folder)
      .sort()
      .map((name) => describe(join(folder, name)))
      .filter(Boolean)
      .join(' '),
  );

/**
 * Everything that a ranking depends on, read without starting any backend. It holds no host name,
 * so identical machines that share a home folder share a record.
 */
export function machineKey(): Record<string, string> {
  // Not imported, or webpack would fail to find the optional package.
  const { resolve } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  const cudaFolders = [...packedFolders(), cacheFolder()];
  const system32 = join(process.env.SystemRoot ?? '', 'System32');
  const settings = Object.entries(process.env).filter(([name]) => deviceSettings.test(name));
  return {
    lowbit: packageVersion,
    runtime: `node ${process.version} ${process.platform} ${process.arch} ${release()}`,
    cpu: `${cpus().at(0)?.model} x${availableParallelism()} ${firstLine('/sys/fs/cgroup/cpu.max')}`,
    gpus: [
      eachIn('/sys/class/drm', (card) => firstLine(join(card, 'device/device'))),
      eachIn('/dev', (path) => (/\/(nvidia\d+|nvhost-gpu|nvgpu|dri|dxg)$/.test(path) ? path : '')),
    ].join(' '),
    drivers: [
      firstLine('/proc/driver/nvidia/version'),
      firstLine('/etc/nv_tegra_release'),
      firstLine('/var/lib/nvpmodel/status'),
      ...['/usr/share/vulkan/icd.d', '/etc/vulkan/icd.d'].map((folder) => eachIn(folder, stamp)),
      ...['nvcuda.dll', 'DriverStore/FileRepository'].map((name) => stamp(join(system32, name))),
    ].join(' '),
    binaries: [
      ...addonFiles().map(stamp),
      ...cudaFolders.map((folder) => eachIn(folder, addonStamp)),
      orEmpty(() => stamp(resolve('webgpu'))),
    ].join(' '),
    settings: settings
      .map((entry) => entry.join('='))
      .sort()
      .join(' '),
  };
}
