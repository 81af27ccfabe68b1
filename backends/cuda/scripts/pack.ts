// Puts the addons and every target's kernels among the assets, for `npm run build` to copy to dist.
import { cpSync, rmSync } from 'node:fs';
import { join, relative } from 'node:path';
import { packedFolder } from '../src/files.ts';
import { portableTarget, targets } from '../src/targets.ts';
import { compileTarget } from './compile-targets.ts';
import { crossBuildAddon } from './cross-build.ts';
import { buildFolder } from './tools.ts';

const files = await Promise.all([crossBuildAddon('x64'), crossBuildAddon('arm64')]);
for (const target of targets)
  files.push(...(await compileTarget(target)).map(({ cubin }) => cubin));
files.push(...(await compileTarget(portableTarget)).map(({ ptx }) => ptx));

rmSync(packedFolder, { recursive: true, force: true });
for (const file of files) cpSync(file, join(packedFolder, relative(buildFolder, file)));
console.log(`Packed ${files.length} files into ${packedFolder}`);
