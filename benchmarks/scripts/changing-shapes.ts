// Compares the memory of training steps of random lengths with that of the longest alone:
// npx tsx benchmarks/scripts/changing-shapes.ts [BACKEND] [STEPS]
import { checkInteger, normalValues, uniformValues } from '@lowbit/core';
import { crossEntropy, Initializer, Linear, relu, Sequential, Trainer } from '@lowbit/nn';
import { formatBytes } from '@lowbit/reports/wording';
import { openDevice } from '@lowbit/select';

const [backend = 'native', stepsText = '2000'] = process.argv.slice(2);
const steps = Number(stepsText);
checkInteger('the number of steps', steps, 1, 1e6);
const [longest, width] = [2048, 128];
const values = normalValues(longest * width, { seed: 1 });

/** The most that the device held, live and pooled, at the end of any step. */
async function peakBytesOf(title: string, lengths: readonly number[]): Promise<number> {
  const device = await openDevice(backend);
  const init = new Initializer(device, { seed: 1 });
  const [up, down] = [new Linear(init, width, 4 * width), new Linear(init, 4 * width, width)];
  const model = new Sequential(up, relu, down);
  const trainer = new Trainer(model, 'adamw-f32', { lr: 1e-4 });
  let peakBytes = 0;
  for (const tokens of lengths) {
    await trainer.step(() => {
      const x = device.tensor(values.subarray(0, tokens * width), [tokens, width]);
      return crossEntropy(model.forward(x), device.zeros([tokens], 'i32'));
    });
    const { liveBytes, pooledBytes } = device.memory();
    peakBytes = Math.max(peakBytes, liveBytes + pooledBytes);
  }
  await trainer.takeLoss();
  const { allocations } = device.memory();
  const residentBytes = 1024 * process.resourceUsage().maxRSS;
  console.log(
    `${title}: ${formatBytes(peakBytes)} in ${allocations} allocations; ` +
      `the process has peaked at ${formatBytes(residentBytes)}`,
  );
  await device.close();
  return peakBytes;
}

const lengths = Array.from(uniformValues(steps, { seed: 2 }), (u) => 1 + Math.floor(u * longest));
const alone = await peakBytesOf('The longest alone', new Array<number>(10).fill(longest));
const changing = await peakBytesOf(`${steps} random lengths`, lengths);
console.log(`${(changing / alone).toFixed(2)}× the memory of the longest alone`);
