import type { Claim } from '../claim.ts';
import { graphs, seeds, training } from '../experiments/citations.ts';
import type { Arm } from '../experiment.ts';
import { clearlyAbove, differences, mean, spread } from '../seeds.ts';

const inputs = {
  table: { input: 'table' },
  tt: { input: 'tt' },
  'tt-shuffled': { input: 'tt', partition: false },
};

/** An arm for each graph. */
function armsOf(task: 'gcn' | 'gat', split: 'full' | 'given', input: keyof typeof inputs): Arm[] {
  const suffix = split === 'given' ? '-few-labels' : '';
  return graphs.map((graph) =>
    training(
      `${graph}-${task}-${input}${suffix}`,
      { graph, task, set: { split, ...inputs[input] } },
      seeds,
    ),
  );
}

const [table, tt, shuffled] = (['table', 'tt', 'tt-shuffled'] as const).map((input) =>
  armsOf('gat', 'full', input),
);
const gcn = (['full', 'given'] as const).flatMap((split) => [
  armsOf('gcn', split, 'table'),
  armsOf('gcn', split, 'tt'),
]);
const margin = 1;

export default {
  paper: 'TT-embedding',
  title: 'Nimble GNN Embedding with Tensor-Train Decomposition',
  family: 'Graphs',
  claim:
    'With its nodes ordered by METIS, a tensor train is as accurate as a full table of embeddings: 68.2 against 67.7 for GAT on ogbn-arxiv, in 1,117 times fewer parameters (Table 4)',
  experiment:
    'GAT on Cora and CiteSeer without their features, at rank 8, with our own partitioner',
  baseline: 'A full table, and a tensor train with shuffled nodes',
  method:
    "Embeddings have 64 values, and everything else is at the defaults of `lowbit train`. With `split=full` about half of the nodes train, as in ogbn-arxiv, which has 50 to 60 times as many. The verdict is on GAT, for which the paper needs rank 8; its GCN needs rank 64. GCN is shown too, and also on the standard split of 20 labels for each class. **The partitioner is not METIS**, but lowbit's own multilevel bisection. The counts of parameters include the network's.",
  rule: `The trend holds if, as the mean of both graphs, GAT with a tensor train is at most ${margin} point under the full table, and above shuffled nodes by more than twice the standard error over seeds.`,
  arms: graphs.flatMap((_, graph) => [table, tt, shuffled, ...gcn].map((arms) => arms[graph])),
  judge(values) {
    const overall = (arms: readonly Arm[], metric = 'accuracy') =>
      seeds.map((_, place) => mean(arms.map((arm) => values(arm, metric)[place])));
    const [full, ours, unordered] = [table, tt, shuffled].map((arms) => overall(arms));
    const fewer = overall(table, 'parameters')[0] / overall(tt, 'parameters')[0];
    const holds = mean(differences(full, ours)) <= margin && clearlyAbove(ours, unordered);
    return {
      figure: `${spread(ours, 1)} against the table's ${spread(full, 1)}, in a model ${fewer.toFixed(0)} times smaller; ${spread(unordered, 1)} with shuffled nodes`,
      verdict: holds ? 'the trend holds at small scale' : 'does not hold',
    };
  },
  findings:
    "Labels decide it. With about half of the nodes labelled, the tensor train is within about a point of the table, above it on Cora and under it on CiteSeer. With 20 labels for each class, fewer than two for each slice of 32 nodes, it is clearly behind. That gap is not the partitioner's: a PyTorch version on Cora had it with METIS's order too, and with smaller slices, with L2 on the cores, and with a last core whose slices start alike. The paper's far larger savings need its larger graphs.",
} satisfies Claim;
