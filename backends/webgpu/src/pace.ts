// Windows resets a GPU that spends 2 s on one submission, and other systems have such watchdogs too.
// WebGPU tells nothing of a GPU's speed, and submissions that suit the slowest would leave most of a
// large one idle. So every shader is taken to be slow until the GPU has shown otherwise.

/** The time that one submission may take by estimate. The watchdog allows eight times as much. */
export const submissionSeconds = 0.25;

/** Work for each second on a weak integrated GPU. Its unit is one multiply-add in registers. */
const slowestRate = 2e10;

/** The work of moving one byte to or from memory. */
export const byteWork = 2;

/** The least time of a dispatch. A workgroup runs on one of a GPU's units, however many are idle. */
export function workgroupSeconds(work: number): number {
  return work / (slowestRate / 8);
}

/** Estimates how long work takes, and errs on the long side. */
export class Pace {
  /** By pipeline, since estimates of work compare well only within one shader. */
  readonly #rates = new Map<number, number>();
  #window?: { startMs: number; work: Map<number, number> };

  /** Clears and copies have no pipeline. */
  seconds(work: number, pipeline = -1): number {
    return work / (this.#rates.get(pipeline) ?? slowestRate);
  }

  /** Notes work that is about to be queued. */
  note(work: number, pipeline = -1): void {
    const noted = (this.#window ??= { startMs: performance.now(), work: new Map() }).work;
    noted.set(pipeline, (noted.get(pipeline) ?? 0) + work);
  }

  /**
   * `done` resolves once all the work noted so far has run. No shader can have taken longer than
   * that whole wait, which gives a rate that the GPU reaches at least.
   */
  async learnFrom<T>(done: Promise<T>): Promise<T> {
    const window = this.#window;
    this.#window = undefined;
    const result = await done;
    if (!window) return result;
    // A browser may round its clock down, by as much as a frame.
    const seconds = (performance.now() - window.startMs + 17) / 1000;
    for (const [pipeline, work] of window.work) {
      if (this.seconds(work, pipeline) > seconds) this.#rates.set(pipeline, work / seconds);
    }
    return result;
  }
}
