import { type Backend, Device, LowbitError, messageOf, type OpenOptions } from '@lowbit/core';
import {
  checkBackendValue,
  checkDeviceOptions,
  checkName,
  checkNoMore,
  checkSelectOptions,
} from './arguments.ts';
import { explain, rank, smallWorkRival } from './ranking.ts';
import {
  currentRecord,
  type Family,
  recordSchema,
  type SelectionRecord,
  type Verdict,
} from './record.ts';

/** Options of `selectBackend`. */
export interface SelectOptions extends Pick<OpenOptions, 'wasmFile' | 'wasmMaxBytes'> {
  /** Ranks by this kind of work alone. By default all four count alike. */
  family?: Family;
  /** Probes again, whatever is remembered. */
  force?: boolean;
}

/** Options of `openDevice`. */
export interface DeviceOptions extends OpenOptions {
  /** For `auto`: the kind of work to choose by. */
  family?: Family;
}

/** What `selectBackend` found: the backend that it chose, and why. */
export interface Selection {
  /** What `auto` opens: the fastest for large or queued work. */
  backend: string;
  /** The fastest for a small job that is awaited at once. It differs only by a clear lead. */
  smallWorkBackend: string;
  /** `override` is the environment variable `LOWBIT_BACKEND`. */
  source: 'probe' | 'record' | 'override';
  /** What won, by how much, and why the others lost, in plain sentences. */
  explanation: string[];
  verdicts: Verdict[];
}

/** What selection needs of Node or of a browser. */
export interface Platform {
  backends: Readonly<Record<string, Backend>>;
  override(): string | undefined;
  key(): SelectionRecord['key'] | Promise<SelectionRecord['key']>;
  /** The stored text for a key. Both may throw. */
  load(key: SelectionRecord['key']): string;
  save(key: SelectionRecord['key'], text: string): void | Promise<void>;
  /** Gives a verdict for each name, in order. It never throws or hangs, whatever a backend does. */
  probeAll(names: readonly string[], options: OpenOptions): Promise<Verdict[]>;
  /** Shows the user a line, unless it has been shown before. It never throws. */
  tellOnce?(line: string): void;
}

/** A backend that has not answered by then is taken to hang. */
export const probeLimitMs = 20_000;

interface Found {
  record: SelectionRecord;
  source: 'probe' | 'record';
  notes: string[];
}

export class Selector {
  readonly #candidates: string[];
  /** Shared by callers, so that one process probes once even where nothing can be saved. */
  #found?: Promise<Found>;

  constructor(private readonly platform: Platform) {
    this.#candidates = Object.keys(platform.backends).filter((name) => name !== 'reference');
  }

  async select(options: SelectOptions = {}, ...extra: unknown[]): Promise<Selection> {
    checkSelectOptions(options);
    checkNoMore('selectBackend(options)', extra);
    const { family, force = false, ...probeOptions } = options;
    const override = this.platform.override();
    if (override && override !== 'auto') {
      checkName('LOWBIT_BACKEND', override, [...Object.keys(this.platform.backends), 'auto']);
      const explanation = [`LOWBIT_BACKEND names ${override}, so nothing was probed.`];
      return {
        backend: override,
        smallWorkBackend: override,
        source: 'override',
        explanation,
        verdicts: [],
      };
    }
    if (force || !this.#found) this.#found = this.#find(force, probeOptions);
    const { record, source, notes } = await this.#found;
    const explanation = [...explain(record.verdicts, family), ...notes];
    const winner = rank(record.verdicts, family).at(0);
    if (!winner) {
      this.#found = undefined;
      throw new LowbitError('unavailable', explanation.join(' '));
    }
    const { backend } = winner;
    const smallWorkBackend = smallWorkRival(record.verdicts, family)?.backend ?? backend;
    // A copy, so that a caller who changes it does not change what `auto` opens.
    const verdicts = structuredClone(record.verdicts);
    return { backend, smallWorkBackend, source, explanation, verdicts };
  }

  async open(
    backend: string | Backend,
    given: DeviceOptions,
    ...extra: unknown[]
  ): Promise<Device> {
    const { backends } = this.platform;
    const isValue = typeof backend === 'object' && backend !== null;
    if (isValue) checkBackendValue(backend);
    else checkName('the backend', backend, [...Object.keys(backends), 'auto']);
    // A backend of the caller's own may take any keys.
    checkDeviceOptions(given, isValue ? Object.keys(given ?? {}) : []);
    checkNoMore('openDevice(backend, options)', extra);
    const { family, ...options } = given;
    if (isValue) {
      if (await this.#isBuiltIn(backend)) checkDeviceOptions(options);
      return Device.open(backend, options);
    }
    if (backend !== 'auto') return Device.open(backends[backend], options);
    const selecting = { family, wasmFile: options.wasmFile, wasmMaxBytes: options.wasmMaxBytes };
    const selection = await this.select(selecting);
    if (selection.source === 'override') return Device.open(backends[selection.backend], options);
    this.#tellOfMissingNative(selection);
    try {
      return await this.#openHardware(selection.backend, options);
    } catch (error) {
      if (error instanceof LowbitError && error.code === 'bad-input') throw error;
      // The machine has changed in a way that the record's key does not show.
      return this.#openHardware(
        (await this.select({ ...selecting, force: true })).backend,
        options,
      );
    }
  }

  #tellOfMissingNative({ backend, verdicts }: Selection): void {
    const native = verdicts.find((verdict) => verdict.backend === 'native');
    if (backend !== 'wasm' || native?.status !== 'unavailable') return;
    this.platform.tellOnce?.(
      `lowbit: using wasm, which is about 6 times slower than native, because ${native.reason}`,
    );
  }

  async #isBuiltIn(backend: Backend): Promise<boolean> {
    if (Object.values(this.platform.backends).includes(backend)) return true;
    // The one backend that is public as a value, without the lazy wrapper.
    return (
      backend.name === 'reference' && backend === (await import('@lowbit/reference')).reference
    );
  }

  async #openHardware(name: string, options: OpenOptions): Promise<Device> {
    const device = await Device.open(this.platform.backends[name], options);
    if (device.info.kind === 'hardware') return device;
    await device.close();
    throw new LowbitError(
      'unavailable',
      `${name} has only ${device.info.name}, which is not real hardware`,
    );
  }

  async #find(force: boolean, options: OpenOptions): Promise<Found> {
    const { platform } = this;
    const key = await platform.key();
    const stored = force ? undefined : this.#stored(key);
    if (stored) return { record: stored, source: 'record', notes: [] };
    const verdicts = await platform.probeAll(this.#candidates, options);
    const record: SelectionRecord = {
      schema: recordSchema,
      key,
      probedAt: new Date().toISOString(),
      verdicts,
    };
    // Most likely its file is missing, and the key would not show that the app has been mended.
    if (verdicts.some(({ backend, status }) => backend === 'wasm' && status === 'unavailable')) {
      return { record, source: 'probe', notes: [] };
    }
    try {
      await platform.save(key, `${JSON.stringify(record, null, 2)}\n`);
      return { record, source: 'probe', notes: [] };
    } catch (error) {
      const note = `This could not be remembered, so the next start probes again: ${messageOf(error)}.`;
      return { record, source: 'probe', notes: [note] };
    }
  }

  #stored(key: SelectionRecord['key']): SelectionRecord | undefined {
    try {
      return currentRecord(this.platform.load(key), key, this.#candidates);
    } catch {
      return undefined;
    }
  }
}
