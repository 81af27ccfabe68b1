// A hub on loopback that serves folders as models, and can misbehave.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

export const commit = 'c0'.repeat(20);

export interface Faults {
  /** Files need this token. */
  gate?: string;
  /** So many responses with weights break off after 1000 bytes. */
  cuts?: number;
  ignoresRange?: boolean;
  /** A byte of the weights is wrong. */
  damages?: boolean;
  /** Weights never come. */
  hangs?: boolean;
  status?: number;
}

function entryOf(folder: string, path: string) {
  const bytes = readFileSync(join(folder, path));
  const size = bytes.length;
  const oid = createHash('sha1').update(`blob ${size}\0`).update(bytes).digest('hex');
  const lfs = { oid: createHash('sha256').update(bytes).digest('hex'), size };
  return { type: 'file', path, size, oid, ...(path.endsWith('.safetensors') && { lfs }) };
}

function sendFile(
  path: string,
  faults: Faults,
  { headers }: IncomingMessage,
  response: ServerResponse,
) {
  if (faults.gate && headers.authorization !== `Bearer ${faults.gate}`)
    return response.writeHead(401, { 'X-Error-Code': 'GatedRepo' }).end();
  const start = faults.ignoresRange ? 0 : Number(/\d+/.exec(headers.range ?? '0'));
  const bytes = readFileSync(path).subarray(start);
  response.writeHead(start ? 206 : 200, { 'Content-Length': bytes.length });
  if (!path.endsWith('.safetensors')) return response.end(bytes);
  if (faults.hangs) return response.flushHeaders();
  if (faults.damages) bytes[bytes.length - 1] ^= 1;
  if (!faults.cuts) return response.end(bytes);
  faults.cuts--;
  response.write(bytes.subarray(0, 1000), () => response.socket?.end());
}

/** It runs until `close`, or the end of the test. `requests` has the path and range of each. */
export async function startHub(models: Record<string, string>, faults: Faults = {}) {
  const requests: string[] = [];
  const server = createServer((request, response) => {
    const url = request.url?.split('?')[0] ?? '';
    requests.push(`${url} ${request.headers.range ?? ''}`.trim());
    response.setHeader('Access-Control-Allow-Origin', '*');
    if (faults.status) return response.writeHead(faults.status).end();
    const [, name, action, revision, file] =
      /^(?:\/api\/models)?\/(.*)\/(revision|tree|resolve)\/([^/]+)\/?(.*)/.exec(url) ?? [];
    const folder = models[name];
    if (!folder) return response.writeHead(401).end();
    if (!['main', commit].includes(revision))
      return response.writeHead(404, { 'X-Error-Code': 'RevisionNotFound' }).end();
    if (action === 'revision') return response.end(JSON.stringify({ id: name, sha: commit }));
    const files = readdirSync(folder);
    if (action === 'tree')
      return response.end(JSON.stringify(files.map((each) => entryOf(folder, each))));
    if (!files.includes(file)) return response.writeHead(404).end();
    sendFile(join(folder, file), faults, request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const close = () => server.close().closeAllConnections();
  onTestFinished(close);
  return {
    endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    requests,
    faults,
    close,
  };
}

/** Variables that keep a test from the user's own hub, cache and token. */
export const hubVariables = (endpoint: string, home: string) => ({
  HF_ENDPOINT: endpoint,
  HF_HOME: home,
  HF_HUB_CACHE: '',
  HUGGINGFACE_HUB_CACHE: '',
  HF_TOKEN: '',
  HF_TOKEN_PATH: '',
  HF_HUB_OFFLINE: '',
  TRANSFORMERS_OFFLINE: '',
  HF_HUB_DISABLE_IMPLICIT_TOKEN: '',
});
