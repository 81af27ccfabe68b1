// The frequencies of RoPE that a config asks for, in its old spelling or its new one.
import type { Config } from './config.ts';

type Scaling = (config: Config) => (frequency: number) => number;

const scalings: Record<string, Scaling> = {
  default: () => (frequency) => frequency,
  linear: (config) => (frequency) => frequency / config.positive('factor'),
  /** Slow pairs are slowed by `factor`, fast ones stay, and those between are blended. */
  llama3(config) {
    const factor = config.positive('factor');
    const [low, high] = [config.positive('low_freq_factor'), config.positive('high_freq_factor')];
    const trained = config.size('original_max_position_embeddings');
    return (frequency) => {
      const turns = (trained * frequency) / (2 * Math.PI);
      const kept = turns >= high ? 1 : turns <= low ? 0 : (turns - low) / (high - low);
      return frequency * (kept + (1 - kept) / factor);
    };
  },
};

/** One for each pair of a head of `dim` channels. */
export function ropeFrequencies(config: Config, dim: number): number[] {
  const rope = config.object(config.has('rope_scaling') ? 'rope_scaling' : 'rope_parameters');
  for (const each of [config, rope]) each.only({ partial_rotary_factor: 1 });
  const scaled = rope.choice(
    rope.has('rope_type') ? 'rope_type' : 'type',
    scalings,
    'default',
  )(rope);
  const base = rope.positive('rope_theta', config.positive('rope_theta', 10_000));
  return Array.from({ length: dim / 2 }, (_, pair) => scaled(base ** ((-2 * pair) / dim)));
}
