import type { Device } from './device.ts';
import type { Scalars } from './driver.ts';
import type { Operands } from './kernel.ts';
import type { BiasedProductSpec } from './ops/index.ts';
import type { Tensor } from './tensor.ts';

/**
 * A bias that a product takes only if the device adds it as it writes the result. Otherwise it is
 * left to the caller, who may have a later pass that adds it for nothing.
 */
export interface BiasOffer {
  /** f32 `[n]`. */
  values(): Tensor;
  taken: boolean;
}

export function runProduct(
  device: Device,
  product: BiasedProductSpec['product'],
  operands: Operands,
  scalars?: Scalars,
  bias?: BiasOffer,
): void {
  const spec = bias && ({ op: 'biased-product', product } as const);
  if (!spec || !device.fuses(spec)) return device.run(product, operands, scalars);
  device.run(spec, { ...operands, bias: bias.values() }, scalars);
  bias.taken = true;
}
