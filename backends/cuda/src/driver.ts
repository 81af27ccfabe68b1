import {
  type DeviceInfo,
  type Driver,
  type DriverKernel,
  type KernelSpec,
  type KernelTable,
  type Region,
  type WorkCounts,
} from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import type { LoadedKernel } from './modules.ts';
import { planners } from './ops/index.ts';
import { type Bases, Plan, type PlanContext, scratchBase } from './plan.ts';
import { HeldScalars } from './resident.ts';
import { Stream } from './stream.ts';
import { generationOf, variantOf } from './targets.ts';
import { Tuner } from './tuner.ts';

const addressOf = ({ buffer, byteOffset }: Region<Address>) =>
  byteOffset === 0 ? buffer : buffer + BigInt(byteOffset);

function infoOf({ facts }: Gpu, hasWgmma: boolean): DeviceInfo {
  const { name, arch, driverVersion, multiprocessors, memoryBytes, integrated } = facts;
  return {
    backend: 'cuda',
    name,
    variant: variantOf(arch, hasWgmma),
    kind: facts.emulated ? 'emulated' : 'hardware',
    threads: 1,
    maxTensorBytes: memoryBytes,
    details: {
      arch: `sm_${arch}`,
      driver: `CUDA ${generationOf(driverVersion)}.${(driverVersion % 1000) / 10}`,
      multiprocessors,
      memoryBytes,
      integrated,
      // These GPUs reach their peak only by wgmma or tcgen05.
      ...(arch >= 90 && arch < 120 && !hasWgmma && { unreachedRoof: 'i8' }),
    },
  };
}

export class CudaDriver implements Driver<Address> {
  readonly info: DeviceInfo;
  readonly kernels: KernelTable<Address> = Object.fromEntries(
    Object.keys(planners).map((op) => [op, (spec: KernelSpec) => this.prepare(spec)]),
  );
  readonly #stream: Stream;
  readonly #constants = new Map<string, Address>();
  readonly #pending = new Set<Promise<unknown>>();
  readonly #tuner: Tuner;
  /** Kernels run in order on one stream, so they all share it. */
  #scratch?: { address: Address; bytes: number };
  #heldScalars?: HeldScalars;

  constructor(
    private readonly gpu: Gpu,
    private readonly loaded: ReadonlyMap<string, LoadedKernel>,
  ) {
    this.info = infoOf(gpu, loaded.has('wgmmaInt8Square'));
    this.#stream = new Stream(gpu, loaded);
    this.#tuner = new Tuner(gpu);
  }

  get maxBytes(): number {
    return this.gpu.facts.memoryBytes;
  }

  prepare(spec: KernelSpec, forced?: string): DriverKernel<Address> {
    const constant = (bytes: Uint8Array) => this.#constant(bytes);
    const stream = this.#stream;
    const heldScalars = () => (this.#heldScalars ??= new HeldScalars(this.gpu));
    const notes: PlanContext['notes'] = { passedOver: new Set() };
    const { gpu, loaded: kernels } = this;
    const context = {
      gpu,
      stream,
      kernels,
      constant,
      heldScalars,
      tuner: this.#tuner,
      forced,
      notes,
    };
    const plan = new Plan(context, spec);
    stream.directly(() =>
      (planners[spec.op] as (plan: Plan, spec: KernelSpec) => void)(plan, spec),
    );
    // Every launch has the same names, and a list of tensors has thousands.
    const bases: Bases = {};
    let names: string[] | undefined;
    return {
      library: notes.library,
      otherCandidates: () => [...notes.passedOver].map((name) => [name, this.prepare(spec, name)]),
      launch: (operands, scalars) => {
        bases[scratchBase] = this.#reserveScratch(plan.scratchBytes);
        for (const name of (names ??= Object.keys(operands)))
          bases[name] = addressOf(operands[name]);
        plan.run(bases, scalars);
      },
      dispose: () => plan.dispose(),
    };
  }

  beginStep(): void {
    // The same launch brings them in every step, and none relies on a step that may have failed.
    if (this.#heldScalars) this.#heldScalars.values = undefined;
    this.#stream.beginStep();
  }

  endStep(): void {
    this.#stream.endStep();
  }

  workCounts(): WorkCounts {
    return this.#stream.counts;
  }

  alloc(bytes: number): Address {
    // The driver refuses to allocate nothing.
    return this.gpu.allocate(Math.max(bytes, 4));
  }

  free(buffer: Address): void {
    this.#stream.flush();
    this.gpu.free(buffer);
  }

  write(region: Region<Address>, bytes: Uint8Array): void {
    this.#stream.upload(addressOf(region), bytes);
  }

  clear(region: Region<Address>): void {
    if (region.byteLength > 0)
      this.#stream.clear(addressOf(region), Math.ceil(region.byteLength / 4));
  }

  async read(region: Region<Address>): Promise<Uint8Array> {
    this.#stream.check();
    return this.#tracked(this.gpu.download(addressOf(region), new Uint8Array(region.byteLength)));
  }

  async finish(): Promise<void> {
    await this.read({ buffer: 0n, byteOffset: 0, byteLength: 0 });
  }

  async timeNs(enqueue: () => void): Promise<number> {
    this.#stream.check();
    const timing = this.gpu.time(() => (enqueue(), this.#stream.check()));
    return 1e6 * (await this.#tracked(timing));
  }

  workspaceBytes(): number {
    return this.#scratch?.bytes ?? 0;
  }

  async close(): Promise<void> {
    this.#stream.endStep();
    await Promise.allSettled(this.#pending);
    await this.gpu.close();
  }

  #tracked<T>(wait: Promise<T>): Promise<T> {
    this.#pending.add(wait);
    return wait.finally(() => this.#pending.delete(wait));
  }

  #reserveScratch(bytes: number): Address | undefined {
    if (bytes > this.workspaceBytes()) {
      if (this.#scratch) this.free(this.#scratch.address);
      // If the allocation fails, the freed memory must not be used again.
      this.#scratch = undefined;
      this.#scratch = { address: this.alloc(bytes), bytes };
    }
    return this.#scratch?.address;
  }

  #constant(bytes: Uint8Array): Address {
    const key = Buffer.from(bytes).toString('latin1');
    let address = this.#constants.get(key);
    if (address === undefined) {
      address = this.alloc(bytes.length);
      this.gpu.upload(address, bytes);
      this.#constants.set(key, address);
    }
    return address;
  }
}
