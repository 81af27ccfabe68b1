// cuBLASLt, where the machine has it, as one more candidate for large plain products.
import { LowbitError, messageOf } from '@lowbit/core';
import type { Gpu } from './addon.ts';
import { libraryCandidates } from './libraries.ts';
import { Place } from './plan.ts';
import { generationOf } from './targets.ts';
import type { Candidate } from './tuner.ts';

/** `c [m, n] = a [m, k] * transpose(b [n, k])`, of i8, bf16 or f32, as i32 or f32. */
export interface Matmul extends Record<'m' | 'n' | 'k' | 'elementBytes', number> {
  a: Place;
  b: Place;
  aTransposed: boolean;
  bTransposed: boolean;
}

/** No graph of ours can hold the library's launches, so each product of its costs host time. */
const extraMs = 0.02;

/** Loads the newest copy that the driver can run, and gives its version. */
function load(gpu: Gpu): number | undefined {
  const { LOWBIT_CUBLASLT } = process.env;
  if (LOWBIT_CUBLASLT === 'off') return undefined;
  const names = [13, 12, 11]
    .filter((major) => major <= generationOf(gpu.facts.driverVersion))
    .map((major) => `libcublasLt.so.${major}`);
  for (const library of LOWBIT_CUBLASLT ? [LOWBIT_CUBLASLT] : libraryCandidates(names, 'cublas')) {
    try {
      return gpu.openCublas(library);
    } catch (error) {
      if (!LOWBIT_CUBLASLT) continue;
      throw new LowbitError(
        'unavailable',
        `LOWBIT_CUBLASLT does not load (${messageOf(error)}); set it to the path of libcublasLt.so, or to off`,
      );
    }
  }
  return undefined;
}

export class Cublas {
  readonly #prepared = new Map<string, ReturnType<Gpu['prepareMatmul']>>();
  readonly name?: string;

  constructor(private readonly gpu: Gpu) {
    const version = load(gpu);
    if (version === undefined) return;
    // 11.x has two digits fewer: 11402 for 11.4.2, and 120103 for 12.1.3.
    const major = version < 1e5 ? 1e3 : 1e4;
    const parts = [version / major, (version % major) / 100, version % 100];
    this.name = `cuBLASLt ${parts.map(Math.floor).join('.')}`;
  }

  /** Undefined without the library, or if it has no kernel for the product. */
  candidateFor(matmul: Matmul): Candidate | undefined {
    const { name } = this;
    if (!name) return undefined;
    const { m, n, k, elementBytes, aTransposed, bTransposed } = matmul;
    const shape = Float64Array.of(m, n, k, elementBytes, +aTransposed, +bTransposed);
    const key = shape.join();
    if (!this.#prepared.has(key)) this.#prepared.set(key, this.gpu.prepareMatmul(shape));
    const prepared = this.#prepared.get(key);
    if (!prepared) return undefined;
    const [handle, workspaceBytes] = prepared;
    return {
      name,
      extraMs,
      add: (plan) =>
        plan.matmul(name, handle, [
          matmul.a,
          matmul.b,
          new Place('c'),
          plan.scratch(workspaceBytes),
        ]),
    };
  }
}
