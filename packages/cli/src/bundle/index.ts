// One archive that runs lowbit on a Linux machine with no Node, npm, compiler or network.
import { describeBuild } from '@lowbit/benchmarks/machine';
import type { Cpu } from '@lowbit/cuda/prebuild';
import { prepareToWrite, writeFileAtomic } from '@lowbit/io/files';
import { cudaPart, nativePart } from './addons.ts';
import { checkArchivers, checkReplaceable, packArchive, topFolder } from './archive.ts';
import { kernelParts } from './kernels.ts';
import { nodePart } from './node.ts';
import { dawnPart, lowbitPart, packagesPart } from './packages.ts';
import { isUnavailable, type LeftOut, type Part, type Request, unavailable } from './part.ts';

export interface BundleOptions extends Request {
  out: string;
  webgpu: boolean;
}

/** What a bundle's bundle.json holds. */
interface Manifest {
  format: 1;
  version: string;
  commit?: string;
  target: `linux-${Cpu}`;
  included: Omit<Part, 'files'>[];
  leftOut: LeftOut[];
}

export interface Bundle extends Manifest {
  path: string;
  bytes: number;
  /** The one that it unpacks to. */
  folder: string;
}

function orLeftOut(name: string, part: Promise<Part>): Promise<Part | LeftOut> {
  return part.catch((error) => {
    if (!isUnavailable(error)) throw error;
    return { name, reason: error.message };
  });
}

/** What a bundle cannot do without comes first, so that it fails before anything is built. */
async function gather(options: BundleOptions): Promise<(Part | LeftOut)[]> {
  const notAsked = { name: 'webgpu', reason: 'add --webgpu for it' };
  const dawn = options.webgpu ? await dawnPart(options) : notAsked;
  const needed = [lowbitPart(), packagesPart(), await nodePart(options)];
  const native = await orLeftOut('native', nativePart(options));
  const cuda = await orLeftOut('cuda', cudaPart(options));
  const kernels = 'files' in cuda ? await kernelParts(options, cuda) : [];
  const others = {
    name: 'peers',
    reason: '--peers uses what the other machine has, such as PyTorch',
  };
  const browsers = { name: 'browsers', reason: 'they need playwright-core and a browser' };
  return [...needed, native, cuda, ...kernels, dawn, others, browsers];
}

/** Rejects with `unavailable` if Node, or Dawn when it is asked for, cannot be had. */
export async function writeBundle(options: BundleOptions): Promise<Bundle> {
  const { out, cpu } = options;
  if (process.platform !== 'linux') throw unavailable('a bundle is made on Linux, WSL 2 included');
  checkArchivers();
  await prepareToWrite(out);
  await checkReplaceable(out);

  const gathered = await gather(options);
  const parts = gathered.filter((part) => 'files' in part);
  const manifest: Manifest = {
    format: 1,
    ...describeBuild(),
    target: `linux-${cpu}`,
    included: parts.map(({ name, detail, glibc }) => ({ name, detail, glibc })),
    leftOut: gathered.filter((part) => 'reason' in part),
  };
  const pieces = await packArchive(manifest, parts, options);
  // Minutes may have passed.
  await checkReplaceable(out);
  await writeFileAtomic(out, pieces);
  const bytes = pieces.reduce((sum, { length }) => sum + length, 0);
  return { ...manifest, path: out, bytes, folder: topFolder(options) };
}
