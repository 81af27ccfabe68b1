// An npm registry on loopback. It holds a release, and the dependencies that the checkout has
// installed, so nothing is fetched from elsewhere.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { root } from '../../../scripts/projects.ts';
import { layOutPackages } from '../../cli/src/bundle/packages.ts';

const tar = (args: string[]) => execFileSync('tar', args, { maxBuffer: 2 ** 28 });

export const fileIn = (tarball: string, path: string) => tar(['-xzOf', tarball, `package/${path}`]);

function dependencies() {
  const flags = ['--exclude=node_modules', '--hard-dereference', '--transform=s,^\\.,package,'];
  return [...new Set(layOutPackages(root).values())].map((folder) => ({
    manifest: readFileSync(`${folder}/package.json`),
    bytes: tar(['--use-compress-program=gzip -1', ...flags, '-cf', '-', '-C', folder, '.']),
  }));
}

let packedDependencies: ReturnType<typeof dependencies>;

export async function serveRegistry(tarballs: string[]) {
  const released = tarballs.map((path) => ({
    manifest: fileIn(path, 'package.json'),
    bytes: readFileSync(path),
  }));
  const packages = [...released, ...(packedDependencies ??= dependencies())];
  const files = new Map<string, Buffer>();
  const documents = new Map();
  const server = createServer((request, response) => {
    const path = decodeURIComponent(request.url.slice(1));
    const body = files.get(path) ?? JSON.stringify(documents.get(path));
    const type = files.has(path) ? 'application/octet-stream' : 'application/json';
    response.writeHead(body ? 200 : 404, { 'content-type': type }).end(body ?? '{}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;

  for (const { manifest, bytes } of packages) {
    const fields = JSON.parse(manifest.toString());
    const { name, version } = fields;
    const path = `${name}/-/${name.split('/').at(-1)}-${version}.tgz`;
    const integrity = `sha512-${createHash('sha512').update(bytes).digest('base64')}`;
    const document = documents.get(name) ?? { name, versions: {}, time: {} };
    document.versions[version] = {
      ...fields,
      hasInstallScript: Boolean(fields.scripts?.postinstall),
      dist: { tarball: url + path, integrity },
    };
    // pnpm holds back a version that is less than a day old.
    document.time[version] = '2020-01-01T00:00:00.000Z';
    documents.set(name, { 'dist-tags': { latest: version }, ...document });
    files.set(path, bytes);
  }
  return { url, close: () => server.close().closeAllConnections() };
}
