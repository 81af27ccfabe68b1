import type { Workload } from '../workload.ts';
import { attentionWorkloads } from './attention.ts';
import { attentionTraining } from './attention-training.ts';
import { decodeWorkloads } from './decode.ts';
import { fqtWorkloads } from './fqt.ts';
import { gemmWorkloads } from './gemm.ts';
import { graphWorkloads } from './graph/index.ts';
import { hadamardQuantizeWorkloads } from './hadamard-quantize.ts';
import { modelWorkloads } from './model/index.ts';
import { optimizerWorkloads } from './optimizer/index.ts';
import { quantizeWorkloads } from './quantize.ts';
import { ssdWorkloads } from './ssd.ts';
import { stampWorkloads } from './stamp.ts';
import { trainWorkloads } from './train.ts';
import { transferWorkloads } from './transfer.ts';

/** In the order of lists and tables. A family's float baseline comes first. */
export const builtinWorkloads: readonly Workload[] = [
  ...gemmWorkloads,
  ...fqtWorkloads,
  ...attentionWorkloads,
  attentionTraining,
  ...decodeWorkloads,
  ...stampWorkloads,
  ...ssdWorkloads,
  ...graphWorkloads,
  ...optimizerWorkloads,
  ...trainWorkloads,
  ...modelWorkloads,
  ...quantizeWorkloads,
  ...hadamardQuantizeWorkloads,
  ...transferWorkloads,
];
