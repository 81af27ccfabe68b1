// The tables of what benchmarks/scripts/realistic-inputs.ts records.
import { readFileSync } from 'node:fs';
import { sampleCorrelation } from 'simple-statistics';
import { markdownTable } from '../src/formats/markdown-text.ts';
import { formatError } from '../src/wording.ts';

interface Damage {
  loss: number;
  cosine?: number;
  divergence?: number;
}

interface Method {
  method: string;
  bits?: number;
  gaussian: number;
  realistic: number;
  models: Record<string, Damage>;
}

/** The first of each list of methods is f32. */
interface Recorded {
  statistics: Record<string, Record<string, number>>;
  recipes: Method[];
  attention: Method[];
}

const recorded = () =>
  JSON.parse(readFileSync('reports/recorded/accuracy/realistic-inputs.json', 'utf8')) as Recorded;

const statisticNames = {
  'x.largestColumn': 'x: the largest channel over the median one',
  'x.meanShare': "x: the share of the energy in channels' means",
  'x.kurtosis': 'x: kurtosis within a channel',
  'x.rowSpread': "x: the std of the log of tokens' sizes",
  'x.peak': "x: the largest value in any layer, over a token's RMS",
  'w.largestRow': 'w: the largest row over the median one',
  'w.kurtosis': 'w: kurtosis within a column',
  'dy.largestRow': 'dy: the largest token over the median one',
  'dy.rowSpread': "dy: the std of the log of tokens' sizes",
  'dy.largestColumn': 'dy: the largest channel over the median one',
  'dy.kurtosis': 'dy: kurtosis within a channel',
  'q.largestColumn': 'q: the largest channel over the median one',
  'k.largestColumn': 'k: the largest channel over the median one',
  'k.meanShare': "k: the share of the energy in channels' means",
  'v.largestColumn': 'v: the largest channel over the median one',
  'scores.std': "The std of a query's scores",
  'scores.sinkShare': "The first token's share of the attention",
};

export function realisticStatisticsTable(): string {
  const sources = Object.entries(recorded().statistics);
  return markdownTable(
    ['Statistic', ...sources.map(([name]) => `${name}>`)],
    Object.entries(statisticNames).map(([key, title]) => [
      title,
      ...sources.map(([, values]) => Number(values[key].toPrecision(2)).toLocaleString('en')),
    ]),
  );
}

/** What a method does to a model. `harm` grows as it gets worse. */
interface Measure {
  title: string;
  text: (damage: Damage) => string;
  harm: (damage: Damage, exact: Damage) => number;
}

const lossMeasure: Measure = {
  title: 'loss',
  text: ({ loss }) => loss.toFixed(3),
  harm: ({ loss }, exact) => Math.abs(loss - exact.loss),
};
const cosineMeasure: Measure = {
  title: 'cosine',
  text: ({ cosine = 0 }) => cosine.toFixed(3),
  harm: ({ cosine = 0 }) => 1 - cosine,
};
const divergenceMeasure: Measure = {
  title: 'KL',
  text: ({ divergence = 0 }) => divergence.toFixed(5),
  harm: ({ divergence = 0 }) => divergence,
};

/** Errors that agree to three digits are ties, as those of recipes with one forward pass are. */
function ranksOf(values: number[]): number[] {
  const rounded = values.map((value) => Number(value.toPrecision(3)));
  const sorted = rounded.toSorted((a, b) => a - b);
  return rounded.map((value) => (sorted.indexOf(value) + sorted.lastIndexOf(value)) / 2);
}

function methodTable(methods: Method[], measures: Measure[]): string {
  const [exact, ...others] = methods;
  const columns = Object.keys(exact.models).flatMap((model) =>
    measures.map((measure) => ({ model, ...measure })),
  );
  const correlations = (error: 'gaussian' | 'realistic') =>
    columns.map(({ model, harm }) =>
      sampleCorrelation(
        ranksOf(others.map((method) => method[error])),
        ranksOf(others.map(({ models }) => harm(models[model], exact.models[model]))),
      ).toFixed(2),
    );
  return markdownTable(
    [
      'Method',
      'Gaussian>',
      'Realistic>',
      ...columns.map(({ model, title }) => `${model} ${title}>`),
    ],
    [
      ...methods
        .toSorted((a, b) => a.realistic - b.realistic)
        .map(({ method, bits, gaussian, realistic, models }) => [
          bits === undefined ? method : `${method} bits=${bits}`,
          formatError(gaussian),
          formatError(realistic),
          ...columns.map(({ model, text }) => text(models[model])),
        ]),
      ['Rank correlation, Gaussian', '', '', ...correlations('gaussian')],
      ['Rank correlation, realistic', '', '', ...correlations('realistic')],
    ],
  );
}

export const realisticRecipesTable = () =>
  methodTable(recorded().recipes, [lossMeasure, cosineMeasure]);
export const realisticAttentionTable = () =>
  methodTable(recorded().attention, [lossMeasure, divergenceMeasure]);
