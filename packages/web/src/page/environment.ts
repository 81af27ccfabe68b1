import type { DeviceRecord, Machine } from '@lowbit/reports';

const reloadedKey = 'lowbit.reloaded';
const installLimitMs = 3000;

/** Reloads the page once behind the service worker, if that can give it threads. */
export async function reloadsForIsolation(): Promise<boolean> {
  try {
    const reloaded = sessionStorage.getItem(reloadedKey);
    sessionStorage.removeItem(reloadedKey);
    if (crossOriginIsolated || reloaded) return false;
    await navigator.serviceWorker.register('isolate.js');
    const limit = new Promise((resolve) => setTimeout(resolve, installLimitMs));
    if (!(await Promise.race([navigator.serviceWorker.ready, limit]))) return false;
    sessionStorage.setItem(reloadedKey, 'yes');
    location.reload();
    return true;
  } catch {
    // An insecure page or a private window has no service workers; wasm then runs on one thread.
    return false;
  }
}

/** The first match counts: most browsers also name the ones after them. */
const browsers = {
  Edge: /Edg\w*\/(\d+)/,
  Firefox: /(?:Firefox|FxiOS)\/(\d+)/,
  Chromium: /(?:Chrome|CriOS)\/(\d+)/,
  Safari: /Version\/([\d.]+)/,
};

const systems = {
  Android: /Android/,
  iOS: /iPhone|iPad/,
  macOS: /Mac/,
  Windows: /Windows/,
  Linux: /Linux|CrOS/,
};

export function describeMachine(devices: readonly DeviceRecord[], label: string): Machine {
  const { userAgent, hardwareConcurrency } = navigator;
  const matching = (patterns: Record<string, RegExp>) =>
    Object.entries(patterns).find(([, pattern]) => pattern.test(userAgent));
  const browser = matching(browsers);
  const runtime = browser ? `${browser[0]} ${browser[1].exec(userAgent)?.[1]}` : 'a browser';
  const os = matching(systems)?.[0];
  return {
    label: label || (os ? `${runtime} on ${os}` : runtime),
    cores: hardwareConcurrency || undefined,
    os,
    runtime,
    gpu: devices.find(({ backend, kind }) => backend === 'webgpu' && kind === 'hardware')?.name,
  };
}
