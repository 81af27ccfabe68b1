import { LowbitError, messageOf } from '@lowbit/core';

const filters = ['internal', 'validation', 'out-of-memory'] as const;

function oneLine(message: string): string {
  return message.trim().split('\n')[0];
}

/**
 * WebGPU reports errors late, and drops a whole batch for one bad command. No tensor can be trusted
 * after that, so the first failure is kept and rejects every later wait.
 */
export class Failures {
  #first?: LowbitError;
  #checked: Promise<unknown> = Promise.resolve();

  constructor(private readonly device: GPUDevice) {
    this.#openScopes();
    void device.lost.then(({ message }) => this.#record('device-failure', 'was lost', message));
  }

  /** Resolves as `work` does, unless anything that was asked of the device so far has failed. */
  async guard<T>(work: Promise<T>): Promise<T> {
    // Innermost first: a failed allocation is the cause of the validation errors that follow it.
    const popped = filters.map(() => this.device.popErrorScope().catch(() => null));
    this.#openScopes();
    this.#checked = Promise.all([this.#checked, ...popped]).then(([, memory, ...others]) => {
      if (memory) this.#record('out-of-memory', 'ran out of memory', memory.message);
      for (const error of others) {
        if (error) this.#record('device-failure', 'refused a command', error.message);
      }
    });
    const [outcome] = await Promise.allSettled([work, this.#checked]);
    if (outcome.status === 'fulfilled' && !this.#first) return outcome.value;
    const reason = outcome.status === 'rejected' ? messageOf(outcome.reason) : '';
    throw this.#record('device-failure', 'was lost', reason);
  }

  #openScopes(): void {
    for (const filter of filters) this.device.pushErrorScope(filter);
  }

  #record(code: LowbitError['code'], what: string, detail: string): LowbitError {
    return (this.#first ??= new LowbitError(
      code,
      `the WebGPU device ${what} (${oneLine(detail)}); its tensors are gone, so open it again`,
      { cause: detail },
    ));
  }
}
