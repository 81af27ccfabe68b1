// Everything here also runs in a browser. Reading files is in ./files.ts.
export { compare } from './compare.ts';
export { renderHtml } from './html/document.ts';
export type { Report, ReportRow, Source, Speedup } from './report.ts';
export type { DeviceRecord, Machine, PlannedRow, Results, Row, Run } from './schema.ts';
export * from './wording.ts';
