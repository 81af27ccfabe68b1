/** The kind of failure that a `LowbitError` reports. */
export type ErrorCode =
  /** An argument, shape or file is not acceptable. */
  | 'bad-input'
  /** The device cannot run this kernel at this size. */
  | 'unsupported'
  /** The backend cannot start on this machine. */
  | 'unavailable'
  | 'out-of-memory'
  /** A device that cannot carry NaN or infinity met one. */
  | 'non-finite'
  /** A tensor or device was used after its end. */
  | 'disposed'
  /** The driver failed, or the device was lost. */
  | 'device-failure';

/** Every error that lowbit raises on purpose. The message is one line that names the cause. */
export class LowbitError extends Error {
  override readonly name = 'LowbitError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** A message may quote a file, so line breaks and other control characters are spelled out. */
export function badInput(message: string): LowbitError {
  const escaped = (character: string) =>
    `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return new LowbitError('bad-input', message.replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, escaped));
}

/** Any value, for a message. `String` alone throws on some objects that JSON can hold. */
export function describeValue(value: unknown): string {
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null) return String(value);
  return Array.isArray(value) ? 'a list' : 'an object';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function checkInteger(name: string, value: number, min: number, max: number): void {
  if (!Number.isInteger(value) || value < min || value > max) {
    const looksRight = typeof value === 'string' && /^-?\d+$/.test(value);
    const found = `${looksRight ? 'the text ' : ''}${describeValue(value)}`;
    throw badInput(`${name} must be a whole number from ${min} to ${max}, not ${found}`);
  }
}

export function checkChoice(name: string, value: unknown, choices: readonly unknown[]): void {
  if (!choices.includes(value)) {
    throw badInput(`${name} must be one of ${choices.join(', ')}, not ${describeValue(value)}`);
  }
}
