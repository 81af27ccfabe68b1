import { readPageScript } from '../files.ts';
import { renderPage } from '../html/document.ts';
import type { Report } from '../report.ts';
import { renderCsv } from './csv.ts';
import { renderMarkdown } from './markdown.ts';
import type { Format } from './names.ts';
import { renderBencher, renderGithubActionBenchmark, renderGoogleBenchmark } from './trackers.ts';

export const renderers: Record<Format, (report: Report) => string | Promise<string>> = {
  html: async (report) => renderPage(report, await readPageScript()),
  md: renderMarkdown,
  csv: renderCsv,
  gbench: renderGoogleBenchmark,
  gha: renderGithubActionBenchmark,
  bencher: renderBencher,
};
