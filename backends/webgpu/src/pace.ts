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

/** The sums of work and of least times, by pipeline. Clears and copies have none, and go under -1. */
type Mix = Map<number, { work: number; leastSeconds: number }>;

function add(mix: Mix, pipeline: number, work: number, leastSeconds: number): void {
  const sums = mix.get(pipeline);
  if (!sums) return void mix.set(pipeline, { work, leastSeconds });
  sums.work += work;
  sums.leastSeconds += leastSeconds;
}

/** Estimates how long work takes, and errs on the long side. */
export class Pace {
  /** By pipeline, since estimates of work compare well only within one shader. */
  readonly #rates = new Map<number, number>();
  #window?: { startMs: number; work: Mix; wasCut?: boolean };
  /**
   * The latest work that was cut into submissions, and the time that all of it took. Each shader's
   * rate puts that whole time down to it alone, so their sum is far too long for a step of many.
   */
  #known?: { work: Mix; seconds: number };
  /** Of the open submission: its work, and its time by the rates and as a share of `#known`. */
  readonly #open: Mix = new Map();
  #secondsByRates = 0;
  #secondsByShare = 0;

  /** Clears and copies have no pipeline. */
  seconds(work: number, pipeline = -1): number {
    return work / (this.#rates.get(pipeline) ?? slowestRate);
  }

  /** Notes work that is about to be queued. If the open submission has no room for it, `submit` runs. */
  admit(submit: () => void, work: number, pipeline = -1, leastSeconds = 0): void {
    this.#window ??= { startMs: performance.now(), work: new Map() };
    const window = this.#window;
    const seconds = Math.max(this.seconds(work, pipeline), leastSeconds);
    const byShare = this.#byShareWith(pipeline, work, leastSeconds);
    const total = Math.min(this.#secondsByRates + seconds, byShare);
    if (this.#open.size > 0 && total > submissionSeconds) {
      window.wasCut = true;
      submit();
    }
    this.#secondsByRates += seconds;
    this.#secondsByShare = this.#byShareWith(pipeline, work, leastSeconds);
    add(this.#open, pipeline, work, leastSeconds);
    add(window.work, pipeline, work, leastSeconds);
  }

  noteSubmission(): void {
    this.#open.clear();
    this.#secondsByRates = this.#secondsByShare = 0;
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
    for (const [pipeline, { work }] of window.work) {
      if (this.seconds(work, pipeline) > seconds) this.#rates.set(pipeline, work / seconds);
    }
    if (window.wasCut) {
      this.#known = { work: window.work, seconds };
      // What is open was measured against other work.
      if (this.#open.size > 0) this.#secondsByShare = Infinity;
    }
    return result;
  }

  /** Work that has at most some share of each shader's known work takes at most that share of its time. */
  #byShareWith(pipeline: number, work: number, leastSeconds: number): number {
    const known = this.#known?.work.get(pipeline);
    if (!this.#known || !known?.work) return Infinity;
    const open = this.#open.get(pipeline);
    const share = Math.max(
      ((open?.work ?? 0) + work) / known.work,
      leastSeconds && ((open?.leastSeconds ?? 0) + leastSeconds) / known.leastSeconds,
    );
    return Math.max(this.#secondsByShare, share * this.#known.seconds);
  }
}
