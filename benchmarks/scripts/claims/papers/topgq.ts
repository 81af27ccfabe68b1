import type { Claim } from '../claim.ts';
import { graphs, quantizing, seeds } from '../experiments/citations.ts';
import { clearlyAbove, differences, mean, spread } from '../seeds.ts';

const common = { split: 'full', inductive: true, inputDropout: 0.5 };
const byGraph = { cora: { normalize: false, lr: 0.01 }, citeseer: {} };
const gin = { normalizeSums: true, lr: 0.01 };

const arms = graphs.flatMap((graph) =>
  (['gcn', 'gat', 'gin', 'sage'] as const).map((task) => {
    const set = { ...common, ...byGraph[graph], ...(task === 'gin' && gin) };
    return quantizing(`${graph}-${task}`, { graph, task, set }, seeds);
  }),
);

/** The means of the paper's eight entries. */
const paper = { f32: 77.95, topgq8: 77.96, topgq4: 77.24 };
const margins = { f32: 2, loss: 1 };

export default {
  paper: 'TopGQ',
  title: 'TopGQ: Fast GNN Post-Training Quantization Leveraging Topology Information',
  family: 'Graphs',
  claim:
    'Without retraining, and on unseen nodes, INT8 loses nothing and INT4 0.7 points: the mean of four networks on Cora and CiteSeer is 77.9 in f32, 78.0 and 77.2 (Tables 1 and 8)',
  experiment: 'The same eight entries, trained and calibrated on a graph without the test nodes',
  baseline: 'f32, and plain post-training quantization with one range for each tensor',
  method: `Each model has two layers of width 32, and trains for 100 epochs with \`inductive=true\`, \`split=full\` and \`inputDropout=0.5\`. It is calibrated on its training graph, and tested on the subgraph of the 1,000 test nodes. The paper gives no hyperparameters, so ours come from pilots on the validation nodes: Cora has \`normalize=false\` and \`lr=0.01\`, and GIN has \`normalizeSums=true\` and \`lr=0.01\`. The paper lists 140 training nodes for Cora, but the subgraph of those has 21 edges and cannot give its accuracies, so every node outside validation and test trains. Plain quantization is \`ranges=tensor\`, the "naive PTQ" of the paper's Tables 6 and 7; its edge weights keep a scale for each row. The paper's other baselines, which retrain, are not run.

| The paper: f32, INT8, INT4 | GCN | GAT | GIN | GraphSAGE |
| --- | --- | --- | --- | --- |
| Cora | 80.1, 80.0, 78.8 | 80.4, 80.6, 78.6 | 79.8, 80.0, 79.3 | 77.0, 76.9, 76.3 |
| CiteSeer | 76.5, 76.5, 76.0 | 76.4, 76.3, 76.2 | 77.1, 77.1, 76.9 | 76.3, 76.3, 75.8 |`,
  rule: `All figures are means of the eight entries. It is reproduced if f32 is within ${margins.f32} points of the paper's, TopGQ's loss at each width is at most ${margins.loss} point more than the paper's, and at INT4 it is above plain quantization by more than twice the standard error over seeds. If only the last is true, the trend holds.`,
  arms,
  judge(values) {
    const overall = (metric: string) =>
      seeds.map((_, place) => mean(arms.map((arm) => values(arm, metric)[place])));
    const [f32, int8, int4, plain] = ['f32', 'topgq8', 'topgq4', 'plain4'].map(overall);
    const meetsPaper =
      Math.abs(mean(f32) - paper.f32) <= margins.f32 &&
      (['topgq8', 'topgq4'] as const).every(
        (metric) =>
          mean(differences(f32, overall(metric))) <= paper.f32 - paper[metric] + margins.loss,
      );
    const figure = `${spread(f32, 1)} in f32, ${spread(int8, 1)} at INT8 and ${spread(int4, 1)} at INT4, where plain INT4 has ${spread(plain, 1)}`;
    if (!clearlyAbove(int4, plain)) return { figure, verdict: 'does not hold' };
    return { figure, verdict: meetsPaper ? 'reproduced' : 'the trend holds at small scale' };
  },
  findings:
    "The means meet the paper's, but not every entry does: five of the f32 models are 1.5 to 2 points under it, and at INT4 GCN and GAT on CiteSeer lose about a point more than it reports. Most of the gain over plain quantization is GCN's. At INT8 there is none, and at INT4 little or none for the other networks: the collapses of plain quantization that the paper shows are on other graphs. GIN needs care in f32 already. In PyTorch pilots on Cora's validation nodes it was 7 points under the best GCN, and biases, a learned ε, a single linear map or batch normalization did not close the gap. Dropout inside its perceptrons gave 2 points, and normalized sums with dropout on unscaled features 3 more. Normalized sums also even out the nodes' ranges, which leaves TopGQ less to gain.",
} satisfies Claim;
