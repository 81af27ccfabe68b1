import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

const tools = process.env.LOWBIT_TOOLS ?? join(homedir(), '.cache', 'lowbit-tools');

/** What .ci/setup/python.sh installs: PyTorch for the CPU, torchao, bitsandbytes, transformers and PEFT. */
export const torchPython = join(tools, 'torch', 'bin', 'python');
export const hasTorch = existsSync(torchPython);
