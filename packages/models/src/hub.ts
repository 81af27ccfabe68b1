// What a repository on Hugging Face's hub holds, in Node or a browser.
import { badInput, LowbitError, messageOf } from '@lowbit/core';
import type { SourceOptions } from './files.ts';
import { type Client, download, request } from './http.ts';

export const isHubName = (name: string) =>
  /^(\w[\w.-]*\/)?\w[\w.-]*$/.test(name) && !/\.\.|--/.test(name);

export interface HubFile {
  readonly size: number;
  /** The SHA-256 of a large file, or Git's SHA-1 of a small one. */
  readonly hash: string;
}

export interface Listing {
  readonly commit: string;
  readonly files: ReadonlyMap<string, HubFile>;
}

export class Repository {
  readonly revision: string;
  readonly #hubUrl: string;
  readonly #client: Client;
  readonly #onProgress: SourceOptions['onProgress'];

  constructor(
    readonly name: string,
    options: SourceOptions,
    timeoutMs = 30_000,
  ) {
    const { revision = 'main', endpoint = 'https://huggingface.co', token } = options;
    if (!/^https?:\/\//.test(endpoint) || !URL.canParse(endpoint))
      throw badInput(`the hub's endpoint must be an http or https address, not ${endpoint}`);
    if (!/^\w[\w./-]*$/.test(revision) || revision.includes('..'))
      throw badInput(`the revision must be a branch, a tag or a commit, not ${revision}`);
    if (token && !/^[!-~]+$/.test(token))
      throw badInput('the token has characters that no token has');
    this.revision = revision;
    this.#hubUrl = endpoint.replace(/\/+$/, '');
    const credentials = token ? { origin: new URL(endpoint).origin, token } : undefined;
    this.#client = { subject: name, credentials, timeoutMs };
    this.#onProgress = options.onProgress;
  }

  #refusal({ status, headers }: Response): Error {
    const { name, revision } = this;
    const code = headers.get('X-Error-Code');
    if (code === 'GatedRepo') {
      const token = this.#client.credentials
        ? 'with the account of your token'
        : 'and set HF_TOKEN';
      return badInput(`${name} is gated: ask for access at ${this.#hubUrl}/${name} ${token}`);
    }
    if (code === 'RevisionNotFound') return badInput(`${name} has no revision ${revision}`);
    if (![401, 403, 404].includes(status))
      return badInput(`${name}: ${this.#hubUrl} answers with status ${status}`);
    const advice = this.#client.credentials
      ? 'that your token may read'
      : '(if it is private or gated, set HF_TOKEN)';
    return badInput(`${name} is no folder here, and no model at ${this.#hubUrl} ${advice}`);
  }

  /** The commit that the revision names now, and the files at its top. */
  async list(): Promise<Listing> {
    const { listFiles, modelInfo } = await import('@huggingface/hub');
    const { name, revision } = this;
    const access = {
      hubUrl: this.#hubUrl,
      fetch: async (url: unknown) => {
        const response = await request(this.#client, new URL(String(url)));
        if (response.ok) return response;
        await response.body?.cancel();
        throw this.#refusal(response);
      },
    };
    try {
      const { sha: commit } = await modelInfo({
        ...access,
        name,
        revision,
        additionalFields: ['sha'],
      });
      if (!/^[\da-f]{40}$/.test(commit)) throw new Error('it names no commit');
      const files = new Map<string, HubFile>();
      for await (const entry of listFiles({
        ...access,
        repo: { type: 'model', name },
        revision: commit,
      })) {
        const { size, oid } = entry.lfs ?? entry;
        if (entry.type === 'file') files.set(entry.path, { size, hash: oid ?? '' });
      }
      return { commit, files };
    } catch (error) {
      if (error instanceof LowbitError) throw error;
      throw badInput(`${name}: ${this.#hubUrl} does not answer as a hub: ${messageOf(error)}`);
    }
  }

  urlOf(commit: string, file: string): URL {
    return new URL(`${this.#hubUrl}/${this.name}/resolve/${commit}/${encodeURIComponent(file)}`);
  }

  download({ commit, files }: Listing, file: string): AsyncGenerator<Uint8Array> {
    return download(this.#client, {
      url: this.urlOf(commit, file),
      file,
      size: files.get(file)?.size,
      refusal: (response) => this.#refusal(response),
      onProgress: (done, total) => this.#onProgress?.({ phase: 'download', file, done, total }),
    });
  }
}
