// How much error an answer may have. docs/reports.md has the measurements behind each default.
import { familyOf } from './identity.ts';
import type { Answerable, ReportRow } from './report.ts';
import { formatError } from './wording.ts';

export interface ErrorBudget {
  /** Relative L1 error, as a fraction. */
  limit: number;
  reason: string;
}

const eightBitWeights = {
  limit: 0.02,
  reason: '8-bit weights, at about 1%, cost SmolLM2 0.1% of perplexity; 4-bit ones cost up to 20%',
};

const budgets = new Map<string, ErrorBudget>(
  Object.entries({
    model: {
      limit: 0.1,
      reason: 'the int8 recipe adds up to about 5% through a model, and keeps its perplexity',
    },
    fqt: {
      limit: 0.02,
      reason: 'int8, at 1.1%, keeps SmolLM2’s perplexity within 0.5%; psq, at 4.6%, breaks it',
    },
    gemm: eightBitWeights,
    quantize: eightBitWeights,
    attention: {
      limit: 0.05,
      reason: 'the Sage kernels, at up to 2.6%, keep SmolLM2’s perplexity within 0.3%',
    },
    optimizer: {
      limit: 0.15,
      reason: '4-bit AdamW, at 10%, trains a small GPT to within 0.2% of f32’s loss',
    },
  }),
);

const otherFamilies: ErrorBudget = {
  limit: 0.05,
  reason: '8-bit methods, at up to 4%, keep the accuracy of graph networks and small models',
};

export const defaultBudgetOf = (family: string) => budgets.get(family) ?? otherFamilies;

export const errorLimitOf = (family: string, maxError: number | undefined) =>
  maxError ?? defaultBudgetOf(family).limit;

/** Less than this is f32's own rounding, which every budget allows. */
export const errorFloor = 1e-4;

/** Marks the rows past `maxError`, or else past their family's default. A row with no error passes. */
export function applyErrorBudget(report: Answerable, maxError: number | undefined): void {
  report.maxError = maxError;
  for (const row of report.rows) {
    const error = row.error?.relativeL1;
    const limit = Math.max(errorFloor, errorLimitOf(familyOf(row), maxError));
    row.pastBudget = error === null || (error ?? 0) > limit || undefined;
  }
}

/** Unlike a measured error, a limit is not rounded to two digits. */
export const formatLimit = (limit: number) => `${Number((100 * limit).toPrecision(6))}%`;

/** A row's error, with the mark that it has in plain text. */
export const markedError = (row: ReportRow) =>
  formatError(row.error?.relativeL1) + (row.pastBudget ? ', past budget' : '');
