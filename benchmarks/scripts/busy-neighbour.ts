import { spawn } from 'node:child_process';

/** Computes and streams through memory, in bursts of random length, so that its load keeps changing. */
const loadScript = `
  const data = new Float64Array(2 ** 22);
  (function burst() {
    for (const end = Date.now() + 500 * Math.random(); Date.now() < end; ) {
      for (let i = 0; i < data.length; i += 4) data[i] = Math.sqrt(data[i] + i);
    }
    setTimeout(burst, 50 * Math.random());
  })();
  process.stdin.resume().on('end', () => process.exit());`;

/** It ends with this process, unless it is killed first. */
export const startBusyNeighbour = () => spawn(process.execPath, ['-e', loadScript]);
