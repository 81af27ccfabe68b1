import type { Case } from '../case.ts';
import { attentionCases } from './attention.ts';
import { centerCases } from './center.ts';
import { convertCases } from './convert.ts';
import { gemmCases } from './gemm.ts';
import { optimizerStepCases } from './optimizer-step.ts';
import { quantizeCases } from './quantize.ts';
import { splitCases } from './split.ts';

export function allCases(): Case[] {
  return [
    convertCases,
    splitCases,
    centerCases,
    quantizeCases,
    gemmCases,
    optimizerStepCases,
    attentionCases,
  ].flatMap((cases) => [...cases()]);
}
