import { type ErrorCode, LowbitError } from '@lowbit/core';

export const exitCodes = {
  ok: 0,
  /** A wrong answer, a regression, or a backend that failed at its work. */
  failed: 1,
  badInput: 2,
  unavailable: 3,
  undecided: 4,
  /** As shells report a command ended by Ctrl-C. */
  interrupted: 130,
} as const;

const byErrorCode: Record<ErrorCode, number> = {
  'bad-input': exitCodes.badInput,
  unsupported: exitCodes.badInput,
  'out-of-memory': exitCodes.badInput,
  'non-finite': exitCodes.badInput,
  unavailable: exitCodes.unavailable,
  disposed: exitCodes.failed,
  'device-failure': exitCodes.failed,
};

export function exitCodeOf(error: unknown): number {
  return error instanceof LowbitError ? byErrorCode[error.code] : exitCodes.failed;
}
