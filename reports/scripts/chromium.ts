import { existsSync } from 'node:fs';

export const chromiumPath = [
  process.env.LOWBIT_BROWSER,
  '/usr/bin/chromium',
  '/usr/bin/google-chrome',
].find((path) => path && existsSync(path));
