// The folder of compilers that .ci/setup/cuda.sh fills, and the one for what is built with them.
import { cacheDirectory } from '@lowbit/core/environment';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

export const toolsFolder = resolve(
  process.env.LOWBIT_TOOLS || join(homedir(), '.cache', 'lowbit-tools'),
);

/** Names in it hold the hash of their sources, so all checkouts share it and build nothing twice. */
export const buildFolder = join(
  existsSync(toolsFolder) ? toolsFolder : cacheDirectory(),
  'cuda-build',
);

export const nvrtcLibraries = {
  11: join(toolsFolder, 'cuda11/nvidia/cuda_nvrtc/lib/libnvrtc.so.11.2'),
  12: join(toolsFolder, 'cuda12/nvidia/cuda_nvrtc/lib/libnvrtc.so.12'),
  13: join(toolsFolder, 'cuda13/nvidia/cu13/lib/libnvrtc.so.13'),
};

export const zig = join(toolsFolder, 'zig/ziglang/zig');
