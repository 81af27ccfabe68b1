import { dispose, reduce, type Tensor } from '@lowbit/core';
import { readMeasured } from '../checks.ts';
import {
  type Block,
  type CorrectionPlace,
  projectionNames,
  type QuantizedBlock,
  type ScanKind,
} from './block.ts';
import type { Calibration } from './calibration.ts';
import { ProjectionCalibrator, type WeightBits } from './projection.ts';
import { InputRanges } from './rounded-inputs.ts';
import { Ranges, scaleTensors } from './scales.ts';
import type { SsdCalibrationOptions, SsdInputs } from './ssd.ts';

/** A block's scales and integer weights, from float runs. Their names start with `prefix`. */
export async function measureBlock(
  block: Block,
  samples: readonly Tensor[],
  prefix: string,
  options: SsdCalibrationOptions & { weightBits: WeightBits; scan: ScanKind },
): Promise<Calibration['tensors']> {
  const { ssd, projections } = block;
  const ranges = new Ranges(ssd.sizes, options.scaleAxes);
  const inputRanges = new InputRanges();
  const calibrators = projectionNames.map(
    (name) => new ProjectionCalibrator(projections[name], options.weightBits),
  );
  const scanned: SsdInputs[] = [];
  try {
    for (const sample of samples) {
      const output = block.forward(sample, undefined, {
        projectionInput: (name, x) => calibrators[projectionNames.indexOf(name)].observe(x),
        ssdInputs: (inputs) => scanned.push(sample.device.keep(inputs)),
      });
      output.dispose();
      if (options.scan === 'i8') await ssd.measure(scanned[0], ranges, options);
      if (options.scan === 'i8-inputs') await inputRanges.raise(scanned[0]);
      dispose(scanned.pop());
    }
    let tensors: Calibration['tensors'] = {
      i8: scaleTensors(ranges.scales(), ssd.sizes, `${prefix}ssd.`),
      'i8-inputs': inputRanges.tensors(`${prefix}inputs.`),
      f32: {},
    }[options.scan];
    for (const [index, name] of projectionNames.entries()) {
      tensors = { ...tensors, ...(await calibrators[index].tensors(prefix + name)) };
    }
    return tensors;
  } finally {
    dispose(scanned);
    for (const calibrator of calibrators) calibrator.dispose();
  }
}

/** Each channel's mean at one place of the block, over all tokens of all samples. */
export async function channelMeans(
  block: Block,
  samples: readonly Tensor[],
  place: CorrectionPlace,
  quantized?: QuantizedBlock,
): Promise<Float64Array> {
  const rows = samples.reduce((count, { shape }) => count + shape[0] * shape[1], 0);
  const means = new Float64Array(block.channelsAt(place));
  for (const sample of samples) {
    const sums: Tensor[] = [];
    const output = (at: CorrectionPlace, y: Tensor) => {
      if (at === place) sums.push(sample.device.keep(reduce('sum', y, [0])));
    };
    block.forward(sample, quantized, { output }).dispose();
    (await readMeasured(sums[0])).forEach((sum, channel) => (means[channel] += sum / rows));
  }
  return means;
}
