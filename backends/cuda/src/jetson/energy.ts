import { detectJetson } from './board.ts';
import { findRails, type Rail } from './rails.ts';
import { type SystemFiles, systemFiles } from './system-files.ts';

/** Reading a rail is a slow bus transfer, which should take little from the work. */
const sampleMs = 100;

export class EnergyMeter {
  constructor(private readonly rails: readonly Rail[]) {}

  /** What its joules cover. Only Thor's VIN is ahead of the carrier board. */
  get scope(): string {
    return this.rails.some(({ name }) => name === 'VIN') ? 'module and carrier board' : 'module';
  }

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

/** Undefined unless this is a Jetson whose rails can be read. `onNote` hears of those that cannot. */
export function openEnergyMeter(
  files: SystemFiles = systemFiles(),
  onNote?: (note: string) => void,
): EnergyMeter | undefined {
  if (!detectJetson(files)) return undefined;
  const rails = findRails(files);
  if (rails.length > 0) return new EnergyMeter(rails);
  onNote?.(
    'Energy is not measured: the power monitors in /sys/bus/i2c/devices cannot be read. ' +
      'JetPack 5 lets only root read them, and a container may hide them.',
  );
  return undefined;
}
