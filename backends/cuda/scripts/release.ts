import { cpSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { packedName, portableTarget, type Target, targets } from '../src/targets.ts';
import { compileTarget } from './compile-targets.ts';
import { crossBuildAddon } from './cross-build.ts';

async function imagesOf(target: Target, kind: 'cubin' | 'ptx') {
  const images = await compileTarget(target);
  return images.map((image) => ({
    from: image[kind],
    name: packedName(image.module, target, kind),
  }));
}

/** Replaces `folder` with the addons and every target's kernels, and gives the number of files. */
export async function packRelease(folder: string): Promise<number> {
  const addons = await Promise.all([crossBuildAddon('x64'), crossBuildAddon('arm64')]);
  const files = addons.map((from) => ({ from, name: basename(from) }));
  for (const target of targets) files.push(...(await imagesOf(target, 'cubin')));
  files.push(...(await imagesOf(portableTarget, 'ptx')));

  rmSync(folder, { recursive: true, force: true });
  for (const { from, name } of files) cpSync(from, join(folder, name));
  return files.length;
}
