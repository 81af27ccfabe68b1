// The harness's settings that come from environment variables.
import { param } from './params.ts';

function wholeNumber(name: string, max: number): number | undefined {
  const text = process.env[name];
  return text ? param.integer(1, 1, max).parse(name, text) : undefined;
}

export const settings = {
  processes: () => wholeNumber('LOWBIT_PROCESSES', 1000),
  turns: () => wholeNumber('LOWBIT_TURNS', 1000),
  timeoutSeconds: () => wholeNumber('LOWBIT_TIMEOUT_SECONDS', 1_000_000),
  config: () => process.env.LOWBIT_CONFIG || undefined,
  label: () => process.env.LOWBIT_LABEL || undefined,
  python: () => process.env.LOWBIT_PYTHON || undefined,
};
