import type { Workload } from '../workload.ts';
import { attentionWorkloads } from './attention.ts';
import { fqtWorkloads } from './fqt.ts';
import { gemmWorkloads } from './gemm.ts';
import { optimizerWorkloads } from './optimizer.ts';
import { quantizeWorkloads } from './quantize.ts';
import { transferWorkloads } from './transfer.ts';

/** In the order of lists and tables. A family's float baseline comes first. */
export const builtinWorkloads: readonly Workload[] = [
  ...gemmWorkloads,
  ...fqtWorkloads,
  ...attentionWorkloads,
  ...optimizerWorkloads,
  ...quantizeWorkloads,
  ...transferWorkloads,
];
