// Compiles every module for every target with the NVRTC of its generation.
import { loadAddon } from '../src/addon.ts';
import { openNvrtc } from '../src/nvrtc.ts';
import { compileImages, type Image } from '../src/prebuild.ts';
import type { Target } from '../src/targets.ts';
import { nvrtcLibraries } from '../src/toolchain.ts';
import { checkedAddon } from './tools.ts';

export async function compileTarget(target: Target): Promise<Image[]> {
  const addon = loadAddon((await checkedAddon()).path);
  return compileImages(await openNvrtc(addon, nvrtcLibraries[target.generation]), target);
}
