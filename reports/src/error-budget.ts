// How much error an answer may have. docs/reports.md has the measurements behind each default.
import { familyOf } from './identity.ts';
import type { Answerable, ReportRow } from './report.ts';
import { formatError } from './wording.ts';

export interface ErrorBudget {
  /** Relative L1 error, as a fraction. */
  limit: number;
  /**
   * Takes the place of `limit` for a row that has a realistic error, and holds for both its errors.
   * Gaussian inputs show little of a method's harm, so by themselves they need the tighter limit.
   */
  realisticLimit?: number;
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
    finetune: {
      limit: 0.25,
      reason: 'int8, at 11% of SmolLM2’s gradient, fine-tunes it to within 0.1% of f32’s loss',
    },
    fqt: {
      limit: 0.02,
      realisticLimit: 0.1,
      reason:
        'int8, at 1% on realistic inputs, keeps the gradients of real models; psq, at 50%, loses them',
    },
    gemm: eightBitWeights,
    quantize: eightBitWeights,
    attention: {
      limit: 0.05,
      realisticLimit: 0.1,
      reason:
        'the Sage kernels, at up to 5% on realistic inputs, keep SmolLM2’s perplexity within 0.3%',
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

export function errorLimitOf(row: ReportRow, maxError: number | undefined): number {
  const { limit, realisticLimit = limit } = defaultBudgetOf(familyOf(row));
  return maxError ?? (row.realisticError?.relativeL1 === undefined ? limit : realisticLimit);
}

/** For sorting and comparing: an error that is not finite is the largest. */
export function errorSize(metrics: ReportRow['error']): number | undefined {
  return metrics?.relativeL1 === null ? Number.MAX_VALUE : metrics?.relativeL1;
}

export type ErrorField = 'error' | 'realisticError';

const worseFieldOf = ({ error, realisticError }: ReportRow): ErrorField =>
  (errorSize(realisticError) ?? -1) > (errorSize(error) ?? -1) ? 'realisticError' : 'error';

/** The larger of a row's two errors, which is held against the budget. */
export const worseErrorOf = (row: ReportRow) => row[worseFieldOf(row)];

/** Less than this is f32's own rounding, which every budget allows. */
export const errorFloor = 1e-4;

/** Marks the rows past `maxError`, or else past their family's default. A row with no error passes. */
export function applyErrorBudget(report: Answerable, maxError: number | undefined): void {
  report.maxError = maxError;
  for (const row of report.rows) {
    const limit = Math.max(errorFloor, errorLimitOf(row, maxError));
    row.pastBudget = (errorSize(worseErrorOf(row)) ?? 0) > limit || undefined;
  }
}

/** Unlike a measured error, a limit is not rounded to two digits. */
export const formatLimit = (limit: number) => `${Number((100 * limit).toPrecision(6))}%`;

/** Whether this is the error that has put the row past its budget. */
export const isPast = (row: ReportRow, field: ErrorField) =>
  Boolean(row.pastBudget) && field === worseFieldOf(row);

const marked = (field: ErrorField) => (row: ReportRow) =>
  formatError(row[field]?.relativeL1) + (isPast(row, field) ? ', past budget' : '');

/** A row's errors, with the mark that they have in plain text. */
export const markedError = marked('error');
export const markedRealisticError = marked('realisticError');

/** Both as a phrase, such as "error 1.1%, realistic 1%". Empty for a row with neither. */
export function describeErrors(row: ReportRow): string {
  const [error, realistic] = [markedError(row), markedRealisticError(row)];
  return [error && `error ${error}`, realistic && `realistic ${realistic}`]
    .filter(Boolean)
    .join(', ');
}
