import { loadAddon } from '../src/addon.ts';

function builtLevels(): string[] {
  try {
    return loadAddon().levels.split(' ').filter(Boolean);
  } catch {
    return [];
  }
}

/** The levels that this CPU runs, or none if the addon is not built. */
export const levels = builtLevels();
