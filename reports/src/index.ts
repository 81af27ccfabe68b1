export { renderHtml, type Source } from './html.ts';
export type { DeviceRecord, Machine, PlannedRow, Results, Row, Run } from './schema.ts';
