// A model's files by URL or from the hub, as blobs, which a browser may keep on disk.
import { badInput, LowbitError, messageOf } from '@lowbit/core';
import {
  describeEntry,
  findEntry,
  headerLength,
  lengthFieldBytes,
  parseHeader,
  tensorOf,
} from '@lowbit/io/safetensors';
import type { WeightsSource } from '@lowbit/nn/load-state-dict';
import { lacking, type ModelFiles, type OpenFiles, type SourceOptions } from './files.ts';
import { download, Unreachable } from './http.ts';
import { isHubName, type Listing, Repository } from './hub.ts';

async function openBlob(blob: Blob, file: string): Promise<WeightsSource> {
  const range = async (start: number, end: number) =>
    new Uint8Array(await blob.slice(start, end).arrayBuffer());
  const dataStart =
    lengthFieldBytes + headerLength(await range(0, lengthFieldBytes), blob.size, file);
  const { entries, metadata } = parseHeader(
    await range(lengthFieldBytes, dataStart),
    blob.size,
    file,
  );
  return {
    entries,
    metadata,
    describe: (name) => describeEntry(findEntry(entries, name, file), name, file),
    async read(name) {
      const entry = findEntry(entries, name, file);
      return tensorOf(entry, await range(entry.start, entry.end), name, file);
    },
  };
}

/** The bytes go to the browser's store as they come, and never gather in the page's own memory. */
async function blobOf(parts: AsyncGenerator<Uint8Array>, label: string): Promise<Blob> {
  // A browser words any failure of a stream as "Failed to fetch".
  let failure: unknown;
  const stream = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const next = await parts.next().catch((error: unknown) => Promise.reject((failure = error)));
      if (next.done) controller.close();
      else controller.enqueue(next.value);
    },
  });
  return new Response(stream).blob().catch((error: unknown) => {
    throw failure ?? new LowbitError('out-of-memory', `no room for ${label}: ${messageOf(error)}`);
  });
}

function blobFiles(name: string, get: (file: string) => Promise<Blob | undefined>): ModelFiles {
  return {
    name,
    address: name,
    text: async (file) => (await get(file))?.text(),
    async tensors(file) {
      const blob = await get(file);
      return blob && openBlob(blob, `${name}/${file}`);
    },
    lacks: (file) => lacking(name, file),
  };
}

/** The files under an address on any static server. */
export function urlFiles(address: string, { revision, onProgress }: SourceOptions): ModelFiles {
  if (!URL.canParse(address)) throw badInput(`${address} is no valid URL`);
  if (revision !== undefined) throw badInput(`${address} is a URL, and has no revisions`);
  const name = address.replace(/\/+$/, '');
  const absent = badInput('no such file');
  return blobFiles(name, async (file) => {
    const parts = download(
      { subject: name, timeoutMs: 30_000 },
      {
        url: new URL(`${name}/${file}`),
        file,
        // Object stores answer 403 for a file that they lack.
        refusal: ({ status }) =>
          [403, 404].includes(status) ? absent : badInput(`${name}/${file}: status ${status}`),
        onProgress: (done, total) => onProgress?.({ phase: 'download', file, done, total }),
      },
    );
    try {
      const blob = await blobOf(parts, file);
      // The server of a single-page app answers with that page.
      return /^\s*<(!doctype|html)/i.test(await blob.slice(0, 64).text()) ? undefined : blob;
    } catch (error) {
      if (error === absent) return undefined;
      throw error;
    }
  });
}

/** The listing is kept too, for when the hub cannot be reached. */
async function listingOf(repository: Repository, cache: Cache | undefined): Promise<Listing> {
  const key = repository.urlOf(repository.revision, '.listing');
  try {
    const listing = await repository.list();
    await cache?.put(key, Response.json({ ...listing, files: [...listing.files] })).catch(() => {});
    return listing;
  } catch (error) {
    const kept = error instanceof Unreachable && (await cache?.match(key));
    if (!kept) throw error;
    const { commit, files } = await kept.json();
    return { commit, files: new Map(files) };
  }
}

async function hubFiles(name: string, options: SourceOptions): Promise<ModelFiles> {
  const repository = new Repository(name, options);
  // A page that is not a secure context has no cache, and one that is full keeps no more.
  const cache = await globalThis.caches?.open('lowbit-models').catch(() => undefined);
  const listing = await listingOf(repository, cache);
  return blobFiles(name, async (file) => {
    if (!listing.files.has(file)) return undefined;
    const key = repository.urlOf(listing.commit, file);
    const kept = await cache?.match(key);
    if (kept) return kept.blob();
    const blob = await blobOf(repository.download(listing, file), file);
    await cache?.put(key, new Response(blob)).catch(() => {});
    return blob;
  });
}

/** Anything but a name on the hub is a URL, which may be relative to the page. */
export const openWebFiles: OpenFiles = async (source, options) => {
  const [given, page] = [String(source), globalThis.location?.href];
  if (isHubName(given)) return hubFiles(given, options);
  return urlFiles(URL.canParse(given, page) ? new URL(given, page).href : given, options);
};
