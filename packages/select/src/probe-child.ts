// The child process of `probeInChild`.
import { backends } from './index.ts';
import { probe } from './probe.ts';

process.on('disconnect', () => process.exit());
process.send?.(await probe(backends[process.argv[2]]));
