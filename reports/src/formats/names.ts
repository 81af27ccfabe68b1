/** Each format, and the file that it writes when given a folder. */
export const formatFiles = {
  html: 'report.html',
  md: 'report.md',
  csv: 'report.csv',
  gbench: 'gbench.json',
  gha: 'gha.json',
  bencher: 'bencher.json',
} as const;

export type Format = keyof typeof formatFiles;
