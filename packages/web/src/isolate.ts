// A service worker that adds the isolation headers, for hosts that cannot. It caches nothing.
import { isolationHeaders } from './isolation.ts';

/** The DOM's typings, which the other files need, exclude those of service workers. */
interface ServiceScope {
  skipWaiting(): Promise<void>;
  addEventListener(type: 'install', listener: () => void): void;
  addEventListener(
    type: 'fetch',
    listener: (event: { request: Request; respondWith(response: Promise<Response>): void }) => void,
  ): void;
}

async function isolated(request: Request): Promise<Response> {
  const response = await fetch(request);
  const { body, status, statusText } = response;
  if (response.type !== 'basic') return response;
  const headers = new Headers(response.headers);
  for (const [name, value] of Object.entries(isolationHeaders)) headers.set(name, value);
  return new Response(body, { status, statusText, headers });
}

const scope = globalThis as unknown as ServiceScope;
scope.addEventListener('install', () => void scope.skipWaiting());
scope.addEventListener('fetch', (event) => event.respondWith(isolated(event.request)));
