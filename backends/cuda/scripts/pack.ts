// Puts the addons and every target's kernels among the assets, for `npm run build` to copy to dist.
import { packedFolder } from '../src/files.ts';
import { packRelease } from './release.ts';

console.log(`Packed ${await packRelease(packedFolder)} files into ${packedFolder}`);
