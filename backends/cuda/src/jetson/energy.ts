import { detectJetson } from './board.ts';
import { findRails, type Rail } from './rails.ts';
import { type SystemFiles, systemFiles } from './system-files.ts';

/** Reading a rail is a slow bus transfer, which should take little from the work. */
const sampleMs = 100;

export class EnergyMeter {
  constructor(private readonly rails: readonly Rail[]) {}

  /** The board's mean power while this process does nothing. */
  async idleWatts(durationMs = 1000): Promise<number | undefined> {
    const rest = () => new Promise((resolve) => setTimeout(resolve, sampleMs));
    const { joules, seconds } = await this.#integrate(rest, durationMs);
    return Number.isFinite(joules) ? joules / seconds : undefined;
  }

  /**
   * Repeats `work`, which must wait for what it queues, for at least `durationMs`. Gives the energy of
   * one call, idle power included, or undefined if a rail stopped answering.
   */
  async joulesPerCall(work: () => unknown, durationMs = 2000): Promise<number | undefined> {
    const { joules, calls } = await this.#integrate(work, durationMs);
    return Number.isFinite(joules) ? joules / calls : undefined;
  }

  async #integrate(work: () => unknown, durationMs: number) {
    const start = performance.now();
    let [sampledAt, joules, calls] = [start, 0, 0];
    // A monitor reports the recent past, so a reading stands for the stretch that ends with it.
    const sample = (afterMs: number) => {
      const now = performance.now();
      if (now - sampledAt < afterMs) return;
      joules += (this.rails.reduce((sum, rail) => sum + rail.watts(), 0) * (now - sampledAt)) / 1e3;
      sampledAt = now;
    };
    // The timer samples work that waits for a GPU; the loop samples work that holds this thread.
    const timer = setInterval(() => sample(sampleMs / 2), sampleMs);
    try {
      do {
        await work();
        calls++;
        sample(sampleMs);
      } while (performance.now() - start < durationMs);
    } finally {
      clearInterval(timer);
    }
    sample(0);
    return { joules, calls, seconds: (sampledAt - start) / 1e3 };
  }
}

/** Undefined unless this is a Jetson whose rails can be read. */
export function openEnergyMeter(files: SystemFiles = systemFiles()): EnergyMeter | undefined {
  const rails = detectJetson(files) ? findRails(files) : [];
  return rails.length > 0 ? new EnergyMeter(rails) : undefined;
}
