import { badInput, checkOptions } from '@lowbit/core';
import { z } from 'zod';
import type { Catalog } from '../config.ts';
import type { Config } from '../index.ts';
import { keyOfAxis } from '../tensors.ts';
import { suiteNames } from '../workload.ts';
import { functionBackend } from './plain-functions.ts';

const method = z.custom((value) => typeof value === 'function', 'must be a function');
const axes = z.record(z.string(), z.array(z.string()));

const workloadName = z
  .string()
  .regex(/^[\w.-]+\/[\w.-]+$/, 'must be family/method, in letters, digits, dots and dashes');

const workload = z.object({
  name: workloadName,
  summary: z.string(),
  baseline: z.string().optional(),
  params: z.record(
    z.string(),
    z.object({ parse: method }, 'must be made with param.size, param.flag and the like'),
  ),
  suites: z
    .partialRecord(z.enum(suiteNames), z.array(z.record(z.string(), z.unknown())).optional())
    .optional(),
  arithmetic: z.string().optional(),
  takesInt8: z.boolean().optional(),
  wallClock: z.boolean().optional(),
  warmUpMs: z.number().nonnegative().optional(),
  validate: method.optional(),
  generate: method.optional(),
  inputs: axes,
  outputs: axes,
  cost: method,
  prepare: method,
  check: method,
});

const workloadKeys = workload.keyof().options;

const backend = z.object({
  name: z.string().regex(/^[\w.-]+$/, 'must be letters, digits, dots and dashes'),
  open: method,
});

const config = z.strictObject({
  workloads: z.array(workload).default([]),
  backends: z.array(backend).default([]),
  functions: z.record(workloadName, method).default({}),
});

function checkUnique(kind: string, names: readonly string[]): void {
  const repeated = names.find((name, index) => names.indexOf(name) !== index);
  if (repeated) throw badInput(`there is already a ${kind} named ${repeated}`);
}

/** Throws the first fault of what a config file exports. */
export function checkConfig(exported: unknown, builtin: Catalog): void {
  const { data, error } = config.safeParse(exported);
  if (error) {
    const [issue] = error.issues;
    const { message } = issue.code === 'invalid_key' ? issue.issues[0] : issue;
    throw badInput(`${z.core.toDotPath(issue.path) || 'the default export'}: ${message}`);
  }
  for (const given of (exported as Config).workloads ?? [])
    checkOptions(`the workload ${given.name}`, given, workloadKeys);
  const names = [...builtin.workloads, ...data.workloads].map(({ name }) => name);
  const functions = Object.keys(data.functions);
  checkUnique('workload', [...names, ...functions]);
  checkUnique('backend', [
    'auto',
    ...(functions.length > 0 ? [functionBackend] : []),
    ...Object.keys(builtin.backends),
    ...data.backends.map(({ name }) => name),
  ]);
  for (const { name, baseline, params, suites = {}, inputs, outputs } of data.workloads) {
    for (const shape of Object.values(suites).flat())
      checkOptions(`a suite of ${name}`, shape, Object.keys(params));
    if (baseline !== undefined && !names.includes(baseline))
      throw badInput(`the baseline of ${name}, ${baseline}, is no workload`);
    const loose = [...Object.values(inputs), ...Object.values(outputs)]
      .flat()
      .find((axis) => !(keyOfAxis(axis) in params));
    if (loose) throw badInput(`the axis ${loose} of ${name} is none of its params`);
  }
}
