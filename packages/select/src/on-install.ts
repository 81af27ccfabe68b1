// Runs where install scripts are allowed, so that the first `auto` need not probe.
import { selectBackend } from './index.ts';

const { explanation } = await selectBackend();
console.log(`lowbit: ${explanation[0]}`);
