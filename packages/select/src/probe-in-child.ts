import { messageOf } from '@lowbit/core';
import { fork } from 'node:child_process';
import type { Verdict } from './record.ts';

/** Probes a backend where a crash or a hang costs only the child. `script` sends one verdict. */
export function probeInChild(script: URL, backend: string, limitMs: number): Promise<Verdict> {
  return new Promise<Verdict>((resolve) => {
    const child = fork(script, [backend], {
      // The parent's flags, such as `--eval` or `--inspect`, are not the child's.
      execArgv: [],
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    let complaints = '';
    const settle = (verdict: Verdict) => {
      clearTimeout(timer);
      child.kill('SIGKILL');
      child.stderr?.destroy();
      resolve(verdict);
    };
    const timer = setTimeout(
      () => settle({ backend, status: 'timed-out', reason: `no answer in ${limitMs / 1000} s` }),
      limitMs,
    );
    child.stderr?.on(
      'data',
      (chunk: Buffer) => (complaints = (complaints + String(chunk)).slice(0, 4096)),
    );
    child.on('message', (verdict) => settle(verdict as Verdict));
    child.on('error', (error) => settle({ backend, status: 'crashed', reason: error.message }));
    child.on('close', (code, signal) => {
      const complaint = complaints.split('\n').find((line) => /error|panic|fatal/i.test(line));
      const ending = signal ? `ended by ${signal}` : `exit code ${code}`;
      settle({
        backend,
        status: 'crashed',
        reason: complaint ? `${ending}, ${complaint.trim()}` : ending,
      });
    });
  }).catch((error: unknown) => ({ backend, status: 'crashed', reason: messageOf(error) }));
}
