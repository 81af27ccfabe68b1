import {
  badInput,
  bytesOf,
  checkArguments,
  checkDevice,
  checkFunction,
  checkOptions,
  decodeValues,
  decompositionOf,
  Device,
  encodeValues,
  type KernelSpec,
  LowbitError,
  messageOf,
  operandsOf,
  type Scalars,
  type Values,
} from '@lowbit/core';
import { reference } from '@lowbit/reference';
import type { Arrays } from '@lowbit/reference/arrays';
import { evaluate, evaluators } from '@lowbit/reference/evaluate';
import { type Case, hashBytes, type RunKernel, SeededData } from './case.ts';
import { Mismatch } from './compare.ts';
import { driverChecks } from './driver-checks.ts';
import { runGuarded } from './guarded.ts';
import { allCases } from './ops/index.ts';

/** The outcome of one case of the conformance suite. */
export interface CaseResult {
  /** Starts with the kernel's name. Pass it as `filter` to repeat the case with the same inputs. */
  name: string;
  status: 'passed' | 'failed' | 'unsupported';
  reason?: string;
  /** A hash of a passed case's finite outputs, to compare thread counts bit for bit. */
  digest?: number;
}

/** Options of `runConformance`. */
export interface ConformanceOptions {
  /** Runs only the cases whose name contains this text, matches this pattern or passes this test. */
  filter?: string | RegExp | ((name: string) => boolean);
  onResult?: (result: CaseResult, done: number, total: number) => void;
}

/** What `runConformance` gives: the count of each outcome, and every case's result. */
export interface ConformanceReport {
  passed: number;
  failed: number;
  unsupported: number;
  results: CaseResult[];
}

/** Rounds each input to its operand's type, so that the reference sees what the device sees. */
function storedInputs(testCase: Case): Arrays {
  const inputs = testCase.inputs(new SeededData(testCase.name));
  for (const [name, { dtype, length }] of Object.entries(operandsOf(testCase.spec))) {
    if (name in inputs)
      inputs[name] = decodeValues(dtype, encodeValues(dtype, inputs[name]), length);
  }
  return inputs;
}

async function onReference(spec: KernelSpec, inputs: Arrays, scalars?: Scalars): Promise<Arrays> {
  if (spec.op in evaluators) return evaluate(spec, inputs, scalars);
  return runGuarded(await Device.open(reference), spec, inputs, scalars);
}

const hasCode = (error: unknown, code: LowbitError['code']) =>
  error instanceof LowbitError && error.code === code;

const digestOf = (outputs?: Arrays) =>
  outputs &&
  Object.values(outputs).reduce((hash, values) => hashBytes(bytesOf(values as Values), hash), 0);

async function runCase(device: Device, testCase: Case): Promise<number | undefined> {
  const { spec, scalars, nonFinite } = testCase;
  const inputs = storedInputs(testCase);
  const runOn = async (run: RunKernel, last = run) =>
    last(spec, { ...inputs, ...(await testCase.stage?.(inputs, run)) });
  const onDevice: RunKernel = (kernel, operands) => runGuarded(device, kernel, operands, scalars);
  let expected: Arrays | undefined;
  /** Undefined where non-finite input was refused. */
  const checked = async (last: RunKernel) => {
    let actual: Arrays;
    try {
      actual = await runOn(onDevice, last);
    } catch (error) {
      if (nonFinite && hasCode(error, 'non-finite')) return undefined;
      throw error;
    }
    expected ??= await runOn((kernel, operands) => onReference(kernel, operands, scalars));
    testCase.check({ inputs, actual, expected });
    return actual;
  };
  const decomposedRuns = device.decomposedRuns.get(spec.op);
  const actual = await checked(onDevice);
  if (decompositionOf(spec) && device.decomposedRuns.get(spec.op) === decomposedRuns) {
    try {
      await checked((kernel, operands) =>
        runGuarded(device, kernel, operands, scalars, 'decomposed'),
      );
    } catch (error) {
      // A backend may have a fused kernel and lack its parts.
      if (!hasCode(error, 'unsupported'))
        throw new Mismatch(`as its decomposition: ${messageOf(error)}`, { cause: error });
    }
  }
  const digest = nonFinite ? undefined : digestOf(actual);
  for (const [name, candidate] of device.otherCandidates(spec)) {
    try {
      const own = await checked((kernel, operands) =>
        runGuarded(device, kernel, operands, scalars, candidate),
      );
      if (!nonFinite && digestOf(own) !== digest) throw new Mismatch('its bits differ');
    } catch (error) {
      throw new Mismatch(`as the candidate ${name}: ${messageOf(error)}`, { cause: error });
    }
  }
  return digest;
}

async function resultOf(name: string, run: () => Promise<number | undefined>): Promise<CaseResult> {
  try {
    return { name, status: 'passed', digest: await run() };
  } catch (error) {
    const status = hasCode(error, 'unsupported') ? 'unsupported' : 'failed';
    return { name, status, reason: messageOf(error) };
  }
}

function matches(name: string, filter: ConformanceOptions['filter'] = ''): boolean {
  if (typeof filter === 'function') return filter(name);
  return typeof filter === 'string' ? name.includes(filter) : name.search(filter) >= 0;
}

/** Checks a device of any backend against the reference. */
export async function runConformance(
  device: Device,
  options: ConformanceOptions = {},
): Promise<ConformanceReport> {
  checkArguments('runConformance(device, options)', arguments, 2);
  checkDevice(device);
  checkOptions('runConformance', options, ['filter', 'onResult']);
  const { filter = '', onResult } = options;
  if (!(filter instanceof RegExp) && typeof filter !== 'string' && typeof filter !== 'function') {
    throw badInput('filter must be text, a regular expression or a function');
  }
  if (onResult !== undefined) checkFunction('onResult', onResult);
  const chosen = [
    ...Object.entries(driverChecks).map(([name, check]) => ({
      name: `driver ${name}`,
      run: () => check(device).then(() => undefined),
    })),
    ...allCases().map((testCase) => ({
      name: testCase.name,
      run: () => runCase(device, testCase),
    })),
  ].filter(({ name }) => matches(name, filter));
  const report: ConformanceReport = { passed: 0, failed: 0, unsupported: 0, results: [] };
  for (const { name, run } of chosen) {
    const result = await resultOf(name, run);
    report[result.status]++;
    report.results.push(result);
    onResult?.(result, report.results.length, chosen.length);
  }
  return report;
}
