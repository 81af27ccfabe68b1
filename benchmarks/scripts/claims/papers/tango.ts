import type { Claim } from '../claim.ts';
import { graphs, training } from '../experiments/citations.ts';
import { epochTimes } from '../experiments/graph-epochs.ts';
import { mean, spread } from '../seeds.ts';

const seeds = [0, 1, 2];
const pairs = graphs.flatMap((graph) =>
  (['gcn', 'gat'] as const).map((task) =>
    ['f32', 'tango'].map((method) =>
      training(`${graph}-${task}-${method}`, { graph, task, method, set: { width: 128 } }, seeds),
    ),
  ),
);

const arxiv = { nodes: 169_343, edges: 1_166_243, classes: 40, rounds: 11 };
const million = { nodes: 1_000_000, edges: 7_000_000, classes: 16, rounds: 5 };
const timed = [
  epochTimes('gcn-arxiv-size', { model: 'gcn', ...arxiv }, [0]),
  epochTimes('gat-arxiv-size', { model: 'gat', ...arxiv }, [0]),
  epochTimes('gat-million-nodes', { model: 'gat', ...million }, [0]),
];

export default {
  paper: 'TANGO',
  title: 'TANGO: rethinking quantization for graph neural network training on GPUs',
  family: 'Graphs',
  claim:
    "Quantized training keeps over 99% of f32's accuracy (Figure 7), and on a GPU it is 1.2× as fast for GCN and 1.5× for GAT (Figure 8)",
  experiment: "Accuracy on Cora and CiteSeer, and an epoch's time on a CPU, on generated graphs",
  baseline: 'The same networks in f32',
  method:
    "The networks are the paper's: two layers of width 128, and four heads for GAT, with 8-bit codes. They train for 100 epochs on the standard split, at the defaults of `lowbit train`; the paper's graphs are larger. The times are those of the workloads `graph/train-f32` and `graph/tango`, on power-law graphs: one of the size of the paper's ogbn-arxiv, and one of a million nodes. The two take turns in one process, an epoch each, so the spread is over those rounds and not over seeds. **These are a CPU's figures against lowbit's own f32, where the paper's are a V100's against DGL.** Run the timed arms on an idle machine with 12 GB free.",
  rule: "The trend holds if TANGO has over 99% of f32's accuracy, as the mean of the four pairs, and is faster in every round of each timed arm. Other graphs and another kind of processor cannot reproduce the paper's ratios, whatever they show.",
  arms: [...pairs.flat(), ...timed],
  judge(values) {
    const kept = seeds.map((_, place) =>
      mean(
        pairs.map(
          ([f32, tango]) =>
            (100 * values(tango, 'accuracy')[place]) / values(f32, 'accuracy')[place],
        ),
      ),
    );
    const [gcn, gat, large] = timed.map((arm) => `${values(arm, 'speedup')[0].toFixed(2)}×`);
    const holds = mean(kept) > 99 && timed.every((arm) => values(arm, 'least')[0] > 1);
    return {
      figure: `${spread(kept, 1)}% of f32's accuracy; on a CPU, ${gcn} for GCN and ${gat} for GAT (${large} at a million nodes)`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "The ratio depends on the processor. These times are an Intel Xeon's at 2.8 GHz. On an AMD Zen 5, whose f32 epoch is almost four times as fast, the same million-node GAT was [recorded](performance.md) at 1.0× to 1.1×, so do not count on the paper's 1.5×. In a profile of GAT at 300,000 nodes on the Xeon, the three sparse kernels over the hidden features ran about five times as fast on codes. The last layer, the ReLU and the loss stay in f32 as the paper prescribes, and take two fifths of TANGO's epoch. No pass that could be fused or dropped without a new kernel is worth 5% of it, and a step allocates no new buffers.",
} satisfies Claim;
