import type { Case } from '@lowbit/benchmarks/plan';
import { Worker } from '@lowbit/benchmarks/workers/client';
import type { Outcome, Progress } from '@lowbit/benchmarks/workers/protocol';
import type { ConformanceReport } from '@lowbit/conformance';

/** A worker in a browser's Web Worker. */
export class BrowserWorker extends Worker {
  /** Whether there is room for the case, found without making its inputs. */
  fits(item: Case): Promise<Outcome> {
    return this.request('fits', [item], item);
  }

  /** Runs the conformance cases whose names match the regular expression `pattern`. */
  verify(
    pattern = '',
    onProgress?: (progress: Progress) => void,
  ): Promise<Outcome<ConformanceReport>> {
    return this.request('verify', [pattern], undefined, onProgress);
  }

  /** A browser does not show whether threads still spin, so they are given time to fall asleep. */
  settle(): Promise<void> {
    return new Promise((resolve) => setTimeout(resolve, 10));
  }
}
