// Plans every conformance case for a GPU that only notes which kernels it is asked to launch.
import { allCases } from '@lowbit/conformance/ops/index';
import { Device, type KernelSpec, operandsOf } from '@lowbit/core';
import { expect, it } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

const specs = allCases().map(({ spec }) => spec);

/** The kernels of such a GPU that no case launches. */
function neverLaunched(facts): string[] {
  const { driver, kernels, launched } = recordingCuda(facts);
  const region = { buffer: 256n, byteOffset: 0 };
  const zeros = new Proxy({}, { get: () => 0 });
  const run = (spec: KernelSpec): void => {
    let kernel;
    try {
      kernel = driver.kernels[spec.op]?.(spec);
    } catch (error) {
      if (error.code !== 'unsupported') throw error;
    }
    if (!kernel) return Device.partsOf(spec).forEach(run);
    const operands = Object.fromEntries(
      Object.keys(operandsOf(spec)).map((name) => [name, region]),
    );
    // As in the suite, a case is a step that starts with uploads.
    driver.beginStep();
    driver.write(region, new Uint8Array(4));
    kernel.launch(operands, zeros);
    driver.endStep();
  };
  specs.forEach(run);
  return kernels.map(({ name }) => name).filter((name) => !launched.has(name));
}

it.each([
  [72, 6],
  [75, 40],
  [80, 108],
  [87, 4],
  [89, 142],
  [90, 132],
  [120, 1000],
])('verify launches every kernel on sm_%i with %i multiprocessors', (arch, multiprocessors) => {
  const never = neverLaunched({ arch, multiprocessors, driverVersion: 12_000 });
  // No product uses these on a GPU without 4-bit tensor cores.
  expect(never.filter((name) => !name.startsWith('widening'))).toEqual(
    arch >= 75 && arch < 90 ? [] : ['gemmInt4Large', 'gemmInt4Small', 'packColumns4'],
  );
  // Nor these, where three products of bf16 are slower than one of f32.
  expect(never.filter((name) => name.startsWith('widening'))).toEqual(
    [80, 87, 90].includes(arch)
      ? []
      : ['wideningRows', 'wideningColumns', 'wideningBlocks', 'wideningJoin'],
  );
});
