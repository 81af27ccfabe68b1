import { settled } from './data-cache.ts';
import { runDecomposition } from './decomposition.ts';
import type { Device } from './device.ts';
import type { Driver, DriverKernel, Region, Scalars } from './driver.ts';
import { describeTensor } from './dtype.ts';
import { badInput, checkInteger, LowbitError } from './errors.ts';
import { isRecord } from './is-record.ts';
import {
  decompositionOf,
  integerScalarsOf,
  type KernelSpec,
  type Operand,
  operandsOf,
  type Ranges,
  scalarNamesOf,
} from './ops/index.ts';
import { type Storage, Tensor } from './tensor.ts';

export type Operands = Readonly<Record<string, Tensor | undefined>>;

function overlap(a: Tensor, b: Tensor): boolean {
  if (a.storage !== b.storage) return false;
  const first = a.region.byteOffset;
  const second = b.region.byteOffset;
  return first < second + b.byteLength && second < first + a.byteLength;
}

/** Up to so many, comparing each pair is quicker than {@link sharing}. */
const fewOperands = 24;

/** The buffers that hold more than one of the tensors. */
function sharing(tensors: readonly Tensor[]): Set<Storage> {
  const [seen, again] = [new Set<Storage>(), new Set<Storage>()];
  for (const { storage } of tensors) (seen.has(storage) ? again : seen).add(storage);
  return again;
}

/** Undefined if the spec is left to its decomposition. */
function driverKernel(driver: Driver, spec: KernelSpec): DriverKernel | undefined {
  const prepare = driver.kernels[spec.op] as ((spec: KernelSpec) => DriverKernel) | undefined;
  try {
    if (prepare) return prepare(spec);
    throw new LowbitError('unsupported', `${driver.info.backend} has no ${spec.op} kernel`);
  } catch (error) {
    if (isUnsupported(error) && decompositionOf(spec)) return undefined;
    throw error;
  }
}

export function isUnsupported(error: unknown): error is LowbitError {
  return error instanceof LowbitError && error.code === 'unsupported';
}

/** A driver's kernel, or else the op's decomposition, behind the checks of its contract. */
export class CheckedKernel {
  readonly scalarNames: readonly string[];
  readonly ranges: Ranges;
  disposed = false;
  readonly #op: string;
  readonly #operands: (Operand & { name: string })[];
  readonly #kernel: DriverKernel | undefined;

  constructor(
    private readonly device: Device,
    private readonly driver: Driver,
    private readonly spec: KernelSpec,
    candidate?: DriverKernel,
  ) {
    this.#operands = Object.entries(operandsOf(spec)).map(([name, { dtype, length, access }]) => ({
      name,
      dtype,
      length,
      access,
    }));
    // The device has made this copy, and a decomposition may look it up on each run.
    settled(spec);
    this.#op = spec.op;
    this.scalarNames = scalarNamesOf(spec);
    this.ranges = integerScalarsOf(spec);
    this.#kernel = candidate ?? driverKernel(driver, spec);
  }

  get decomposed(): boolean {
    return this.#kernel === undefined;
  }

  get library(): string | undefined {
    return this.#kernel?.library;
  }

  otherCandidates(): [string, CheckedKernel][] {
    return (this.#kernel?.otherCandidates?.() ?? []).map(([name, kernel]) => [
      name,
      new CheckedKernel(this.device, this.driver, this.spec, kernel),
    ]);
  }

  launch(tensors: Operands, scalars: Scalars): void {
    if (!isRecord(tensors) || !isRecord(scalars)) {
      throw badInput(`the operands and the scalars of ${this.#op} must each be an object`);
    }
    const regions: Record<string, Region> = {};
    const checked = this.#operands.map((operand) => {
      const tensor = this.#checked(operand.name, operand, tensors[operand.name]);
      regions[operand.name] = tensor.region;
      return tensor;
    });
    this.#checkApart(checked);
    for (const name of this.scalarNames) {
      if (typeof scalars[name] !== 'number' || !Number.isFinite(Math.fround(scalars[name]))) {
        throw badInput(`${name} of ${this.#op} must be finite as an f32, not ${scalars[name]}`);
      }
    }
    for (const name in this.ranges) checkInteger(name, scalars[name], ...this.ranges[name]);
    if (this.#kernel) {
      this.issue(regions, scalars);
      return this.device.recording?.noteLaunch(this, checked, regions, scalars);
    }
    const flat = this.#operands.map(
      ({ name, length }, index) => [name, checked[index].reshape([length])] as const,
    );
    runDecomposition(this.device, this.spec, Object.fromEntries(flat), scalars);
  }

  /** Launches the driver's kernel, on operands and scalars that have been checked. */
  issue(regions: Record<string, Region>, scalars: Scalars): void {
    this.#kernel?.launch(regions, scalars);
  }

  dispose(): void {
    this.disposed = true;
    this.#kernel?.dispose?.();
  }

  #checkApart(tensors: readonly Tensor[]): void {
    const shares = tensors.length > fewOperands ? sharing(tensors) : undefined;
    for (let written = 0; written < tensors.length; written++) {
      if (this.#operands[written].access === 'read') continue;
      if (shares && !shares.has(tensors[written].storage)) continue;
      for (let other = 0; other < tensors.length; other++) {
        if (other === written || !overlap(tensors[written], tensors[other])) continue;
        const names = `${this.#operands[written].name} and ${this.#operands[other].name}`;
        throw badInput(`${names} of ${this.#op} must not share memory`);
      }
    }
  }

  #checked(name: string, { dtype, length }: Operand, tensor: Tensor | undefined): Tensor {
    if (!(tensor instanceof Tensor)) throw badInput(`${this.#op} needs the tensor ${name}`);
    if (tensor.device !== this.device) {
      throw badInput(`${name} of ${this.#op} is on another device; copy it with read and tensor`);
    }
    if (tensor.dtype !== dtype || tensor.length !== length) {
      throw badInput(
        `${name} of ${this.#op} must hold ${length} ${dtype} elements, not ${describeTensor(tensor)}`,
      );
    }
    return tensor;
  }
}
