import { messageOf } from '@lowbit/core';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { extname, join, relative, sep } from 'node:path';
import { isolationHeaders } from '../isolation.ts';

/** The content at each path below a site's address. */
export type Routes = Map<string, () => Promise<Uint8Array>>;

export interface Site {
  /** Ends with a slash. */
  url: string;
  close(): Promise<void>;
}

const contentTypes: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css',
  '.js': 'text/javascript',
  '.wasm': 'application/wasm',
};

export async function folderRoutes(folder: string): Promise<Routes> {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile());
  return new Map(
    files.map(({ parentPath, name }) => {
      const path = join(parentPath, name);
      return [relative(folder, path).replaceAll(sep, '/'), () => readFile(path)];
    }),
  );
}

/** Serves on loopback, below a random path that the machine's other users do not know. */
export async function serve(routes: Routes, headers: object = isolationHeaders): Promise<Site> {
  const base = `/${randomUUID()}/`;
  const server = createServer(({ url = '' }, response) => {
    const path = url.slice(base.length) || 'index.html';
    const load = url.startsWith(base) ? routes.get(path) : undefined;
    if (!load) return void response.writeHead(404).end('not found');
    const type = contentTypes[extname(path)] ?? 'application/octet-stream';
    load().then(
      (body) => response.writeHead(200, { ...headers, 'Content-Type': type }).end(body),
      (error) => response.writeHead(500).end(messageOf(error)),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}${base}`,
    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
}
