// What the tape holds after a forward pass: npx tsx benchmarks/scripts/tape-memory.ts [METHOD...]
import { openDevice } from '@lowbit/select';
import { heldByStack } from '../../packages/nn/scripts/held-memory.ts';

const device = await openDevice('wasm');
const given = process.argv.slice(2);
console.log('16 layers of 1024 x 1024 under flash-adamw, 16 rows');
for (const method of given.length > 0 ? given : ['f32', 'psq']) {
  const held = await heldByStack(device, method, { depth: 16, width: 1024, rows: 16 });
  console.log(`${method}: ${(held / 2 ** 20).toFixed(1)} MiB held after the forward pass`);
}
await device.close();
