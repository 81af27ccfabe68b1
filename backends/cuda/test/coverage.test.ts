// Plans every conformance case for a GPU that only notes which kernels it is asked to launch.
import { allCases } from '@lowbit/conformance/ops/index';
import { Device, type KernelSpec, operandsOf } from '@lowbit/core';
import { expect, it } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

const specs = allCases().map(({ spec }) => spec);

/** The kernels of such a GPU, and those that the cases launch. */
function launches(facts) {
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
    for (const [, candidate] of [['', kernel], ...kernel.otherCandidates()]) {
      driver.beginStep();
      driver.write(region, new Uint8Array(4));
      candidate.launch(operands, zeros);
      driver.endStep();
    }
  };
  specs.forEach(run);
  return { names: kernels.map(({ name }) => name), launched };
}

/** The kernels that no product of such a GPU uses. */
function unusedBy(arch: number, hasWgmma: boolean): RegExp[] {
  const unused: [applies: boolean, kernels: RegExp][] = [
    [arch < 75 || arch >= 90, /^(gemmInt4|packColumns4)/],
    [arch < 80, /^wideGemm/],
    // Three products of bf16 are slower there than one of f32.
    [![80, 87, 90].includes(arch), /^widening/],
    [hasWgmma, /^((wideG|g)emm(Int8|Int1|Bf16|Measuring)|peakInt8)/],
    [hasWgmma, /^attend\w+Narrow/],
    // An emulated GPU is never timed.
    [true, /^(fillWithNoise|digestWords)$/],
  ];
  return unused.filter(([applies]) => applies).map(([, kernels]) => kernels);
}

it.each([
  [72, 6, 11],
  [75, 40, 12],
  [80, 108, 12],
  [87, 4, 12],
  [89, 142, 12],
  [90, 132, 11],
  [90, 132, 12],
  [120, 1000, 12],
])(
  'verify launches every kernel on sm_%i with %i multiprocessors and CUDA %i',
  (arch, multiprocessors, generation) => {
    const { names, launched } = launches({
      arch,
      multiprocessors,
      driverVersion: 1000 * generation,
    });
    const unused = unusedBy(arch, arch === 90 && generation >= 12);
    expect(names.filter((name) => !launched.has(name))).toEqual(
      names.filter((name) => unused.some((kernels) => kernels.test(name))),
    );
  },
);
