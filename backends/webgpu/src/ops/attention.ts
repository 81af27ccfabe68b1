import { withKeys } from '@lowbit/core';
import { type Planner, sizedBy, type Step } from '../step.ts';
import type { Tuning } from '../tuning.ts';
import { decodeSteps, maxDecodeQueries } from './attention/decode.ts';
import { forwardSteps } from './attention/forward.ts';
import type { Problem } from './attention/problem.ts';

export function attention(problem: Problem, tuning: Tuning): Step[] {
  return problem.queries <= maxDecodeQueries ? decodeSteps(problem) : forwardSteps(problem, tuning);
}

export const attentionForward: Planner<'attention-forward'> = (spec, tuning) => {
  const { keyCapacity, keyLengths, logSumExp } = spec;
  return sizedBy('keys', keyCapacity, (keys) =>
    attention({ ...withKeys(spec, keys), keyLengths, logSumExp }, tuning),
  );
};
