// The npm packages of a release. Only their manifests name the platform packages, so that a checkout
// depends on nothing that is unpublished.
import { platformPackageName } from '@lowbit/core/environment';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { lowbitPart } from '../../packages/cli/src/bundle/packages.ts';
import { root } from '../projects.ts';
import type { Binaries } from './platforms.ts';

interface Contents {
  manifest: object;
  /** By path in the package, the file or folder to copy. */
  files: Record<string, string>;
}

const checkout = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const { version, license, engines } = checkout;

const nameOf = ({ os, cpu }: Binaries) => platformPackageName(`${os}-${cpu}`);
const fromCheckout = (...paths: string[]) =>
  Object.fromEntries(paths.map((path) => [path, join(root, path)]));

export function platformPackage(binaries: Binaries): Contents {
  const { os, cpu, files } = binaries;
  const manifest = {
    name: nameOf(binaries),
    version,
    description: `The binaries of lowbit for ${os} on ${cpu}`,
    license,
    engines,
    os: [os],
    cpu: [cpu],
    libc: os === 'linux' ? ['glibc'] : undefined,
    // Yarn would otherwise leave it in a zip file, from which no addon can load.
    preferUnplugged: true,
  };
  return { manifest, files: { ...files, ...fromCheckout('LICENSE') } };
}

export function mainPackage(platforms: Binaries[]): Contents {
  const manifest = {
    ...checkout,
    scripts: { postinstall: checkout.scripts.postinstall },
    optionalDependencies: Object.fromEntries(platforms.map((each) => [nameOf(each), version])),
  };
  for (const key of ['workspaces', 'devDependencies', 'nx']) manifest[key] = undefined;
  return { manifest, files: { ...lowbitPart().files, ...fromCheckout('README.md', 'dist/types') } };
}

/** Writes a package's tarball into `out`, and gives its path. */
export function pack({ manifest, files }: Contents, out: string): string {
  const stage = mkdtempSync(join(tmpdir(), 'lowbit-release-'));
  try {
    for (const [path, source] of Object.entries(files)) {
      cpSync(source, join(stage, path), { recursive: true });
    }
    writeFileSync(join(stage, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
    mkdirSync(out, { recursive: true });
    const flags = ['--json', '--ignore-scripts', '--pack-destination', resolve(out)];
    const said = execFileSync('npm', ['pack', ...flags], { cwd: stage, encoding: 'utf8' });
    // npm 11 gives an array, and npm 12 an object.
    const [{ filename }] = Object.values<{ filename: string }>(JSON.parse(said));
    return join(out, filename);
  } finally {
    rmSync(stage, { recursive: true });
  }
}
