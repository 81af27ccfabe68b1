// The latest runs, which the browser's storage keeps through a reload.
import type { Results } from '@lowbit/reports';

export interface SavedRun {
  /** From 1. */
  number: number;
  results: Results;
}

const storageKey = 'lowbit.runs';
const maxRuns = 5;

/** They also serve where storage is refused or full. */
let runs: SavedRun[] = stored();

function stored(): SavedRun[] {
  try {
    const parsed = JSON.parse(localStorage.getItem(storageKey) ?? '[]') as SavedRun[];
    return parsed.filter(({ number, results }) => number > 0 && Array.isArray(results.results));
  } catch {
    return [];
  }
}

/** Oldest first. */
export const savedRuns = (): readonly SavedRun[] => runs;

export const nextRunNumber = () => (runs.at(-1)?.number ?? 0) + 1;

/** Adds a run, or replaces its earlier state. Gives whether it will outlive the page. */
export function saveRun(run: SavedRun): boolean {
  runs = [...runs.filter(({ number }) => number !== run.number), run].slice(-maxRuns);
  for (let oldest = 0; oldest < runs.length; oldest++) {
    try {
      localStorage.setItem(storageKey, JSON.stringify(runs.slice(oldest)));
      return true;
    } catch {
      // Storage is full, or refused. Fewer runs may fit.
    }
  }
  return false;
}

export function forgetRuns(): void {
  runs = [];
  try {
    localStorage.removeItem(storageKey);
  } catch {
    // Storage that is refused holds nothing.
  }
}

// Another tab's runs are taken over, so that saving here does not drop them.
addEventListener('storage', ({ key }) => {
  if (key === storageKey) runs = stored();
});
