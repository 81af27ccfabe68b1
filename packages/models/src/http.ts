// Requests whose every failure is one line that names the cause.
import { badInput, LowbitError, messageOf } from '@lowbit/core';

/** No answer came, or the server is in trouble. A cache may stand in for it. */
export class Unreachable extends LowbitError {
  constructor(message: string) {
    super('bad-input', badInput(message).message);
  }
}

export interface Client {
  /** The model's name, which starts every message. */
  readonly subject: string;
  /** The token goes to `origin` alone. */
  readonly credentials?: { origin: string; token: string };
  /** How long a server may stay silent. */
  readonly timeoutMs: number;
}

function causeOf(error: unknown): string {
  const { cause } = error as { cause?: { code?: string; message?: string } };
  return cause?.message || cause?.code || messageOf(error);
}

/** `work`, unless it takes too long. Then `stopper` ends the request. */
async function inTime<T>(work: Promise<T>, stopper: AbortController, ms: number): Promise<T> {
  const timer = setTimeout(() => stopper.abort(new Error(`no answer in ${ms / 1000} s`)), ms);
  return work.finally(() => clearTimeout(timer));
}

/** Any response but that of a server in trouble. */
export async function request(
  { subject, credentials, timeoutMs }: Client,
  url: URL,
  headers: Record<string, string> = {},
  stopper = new AbortController(),
): Promise<Response> {
  const own = credentials?.origin === url.origin && {
    Authorization: `Bearer ${credentials.token}`,
  };
  const sent = fetch(url, { headers: { ...headers, ...own }, signal: stopper.signal });
  const failure = (cause: string) =>
    new Unreachable(`${subject}: cannot reach ${url.origin}: ${cause}`);
  const response = await inTime(sent, stopper, timeoutMs).catch((error: unknown) => {
    throw failure(causeOf(error));
  });
  if (response.status < 500 && response.status !== 429) return response;
  await response.body?.cancel();
  throw failure(`it answers with status ${response.status}`);
}

/** How often a download that is cut goes on from where it was. */
const maxResumes = 3;

export interface Download {
  url: URL;
  /** For messages. */
  file: string;
  /** Where it is known beforehand. */
  size?: number;
  /** Words a response that is not a success. */
  refusal(response: Response): Error;
  onProgress(done: number, total: number): void;
}

/** The bytes of a file as they come. It throws unless all have come. */
export async function* download(client: Client, job: Download): AsyncGenerator<Uint8Array> {
  let [done, total] = [0, job.size];
  for (let resumes = 0; ; resumes++) {
    const stopper = new AbortController();
    let cause = 'the server ended it early';
    try {
      const response = await request(
        client,
        job.url,
        done ? { Range: `bytes=${done}-` } : {},
        stopper,
      );
      if (!response.ok) throw job.refusal(response);
      // A server that ignores the range starts again from the first byte.
      let skipped = response.status === 206 ? 0 : done;
      const length = Number(response.headers.get('Content-Length'));
      const reader = response.body?.getReader();
      while (reader) {
        const part = await inTime(reader.read(), stopper, client.timeoutMs).catch(
          (error: unknown) => void (cause = causeOf(error)),
        );
        if (!part) break;
        if (part.done) {
          total ??= done;
          break;
        }
        const bytes = part.value.subarray(skipped);
        skipped -= part.value.length - bytes.length;
        done += bytes.length;
        // The length in the header is that of the compressed bytes, if they are.
        job.onProgress(done, Math.max(total ?? length, done));
        yield bytes;
      }
    } finally {
      stopper.abort();
    }
    if (done === total) return;
    if (done > (total ?? Infinity))
      throw badInput(`${client.subject}: ${job.file} has more than its ${total} bytes`);
    if (resumes === maxResumes) {
      const share = total === undefined ? '' : ` of ${total}`;
      throw badInput(
        `${client.subject}: the download of ${job.file} was cut after ${done}${share} bytes: ${cause}`,
      );
    }
  }
}
