import { describe, expect, it } from 'vitest';
import { checkOptions, nearestName } from '../src/options.ts';

describe('checkOptions', () => {
  it('takes known keys, absent options and keys that are undefined', () => {
    for (const options of [undefined, {}, { causal: true }, { mask: undefined }]) {
      expect(() => checkOptions('attention', options, ['causal', 'scale'])).not.toThrow();
    }
  });

  it('refuses an unknown key with the nearest name', () => {
    expect(() => checkOptions('attention', { isCausal: true }, ['scale', 'causal'])).toThrow(
      expect.objectContaining({
        code: 'bad-input',
        message:
          'attention has no option "isCausal"; the nearest is causal, and it takes scale, causal',
      }),
    );
  });

  it.each([0, true, null, 'causal', [1]])('refuses %j in place of an object', (options) => {
    expect(() => checkOptions('attention', options, ['causal'])).toThrow(/must be an object/);
  });
});

it.each([
  ['weight_decay', 'weightDecay'],
  ['epsilon', 'eps'],
  ['betas', 'beta1'],
  ['clipnorn', 'clipNorm'],
])('takes %s for %s', (given, meant) => {
  expect(nearestName(given, ['lr', 'beta1', 'beta2', 'eps', 'weightDecay', 'clipNorm'])).toBe(
    meant,
  );
});
