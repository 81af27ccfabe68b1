// A user's safetensors file as the inputs of workloads.
import { badInput } from '@lowbit/core';
import { accessing } from '@lowbit/io/files';
import { openSafetensors } from '@lowbit/io/tensor-file';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { basename, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Params } from '../params.ts';
import { type Case, planCases, selectWorkloads, type PlanOptions } from '../plan.ts';
import type { Inputs, Workload } from '../workload.ts';
import { fitFile, readInputs } from './fit-inputs.ts';

/** A safetensors file that takes the place of generated inputs. */
export interface InputFile {
  path: string;
  /** What tells its tensors from any others in a results file. */
  identity: { name: string; sha256: string };
}

export async function readInputFile(workload: Workload, path: string): Promise<Inputs> {
  return readInputs(workload, (await openSafetensors(path)).read, path);
}

/** With no pattern, the cases of every workload whose tensors the file has. */
export async function planForFile(
  workloads: readonly Workload[],
  { patterns = [], set }: PlanOptions,
  path: string,
): Promise<Case[]> {
  const file = await openSafetensors(path);
  const tensorNames = ({ inputs }: Workload) => Object.keys(inputs);
  const candidates =
    patterns.length > 0
      ? workloads
      : workloads.filter((workload) =>
          tensorNames(workload).every((name) => file.entries.has(name)),
        );
  if (candidates.length === 0) {
    const choices = new Set(workloads.map((workload) => tensorNames(workload).join(', ')));
    throw badInput(
      `${path}: no workload finds its tensors there; name them as one of: ${[...choices].join('; ')}`,
    );
  }
  const paramsOf = (workload: Workload, given: Params) =>
    fitFile(workload, given, file.describe, path).params;
  const fits = (workload: Workload) => {
    try {
      return Boolean(paramsOf(workload, {}));
    } catch {
      return false;
    }
  };
  // A family's members may take other types or shapes. If none fits, the first one says why.
  const matching = selectWorkloads(candidates, patterns);
  const fitting = matching.filter((workload) => patterns.includes(workload.name) || fits(workload));
  const chosen = fitting.length > 0 ? fitting : matching;
  return planCases(chosen, { set, paramsOf }).map((item) => ({
    ...item,
    input: resolve(path),
  }));
}

export async function identifyFile(path: string): Promise<InputFile> {
  const hash = createHash('sha256');
  for (const file of (await openSafetensors(path)).files)
    await accessing('read', file, () => pipeline(createReadStream(file), hash, { end: false }));
  const identity = { name: basename(resolve(path)), sha256: hash.digest('hex') };
  return { path: resolve(path), identity };
}
