import { groupBy } from '../collections.ts';
import { markup } from '../html/markup.ts';
import type { PageData } from '../html/page-data.ts';
import { familyOf } from '../identity.ts';
import type { TimedRow } from '../report.ts';
import type { DeviceRecord } from '../schema.ts';
import { formatBackend, formatByteRate, formatOpsRate, plural } from '../wording.ts';
import { rooflinePlot } from './charts/roofline.ts';
import { palette } from './charts/style.ts';
import { addSelect, append } from './dom.ts';
import { addPanel, clear, drawPlot } from './draw.ts';

/** Past this many, the points of a family are thinned out evenly. */
const maxPoints = 300;

const hasPeaks = (device: DeviceRecord) =>
  device.kind === 'hardware' && device.peakBytesPerSecond && device.peakOpsPerSecond;

function drawRoofline(
  grid: Element,
  device: DeviceRecord,
  rows: TimedRow[],
  families: string[],
): void {
  const own = rows.filter(
    (row) =>
      formatBackend(row) === formatBackend(device) &&
      row.threads === device.threads &&
      row.variant === device.variant,
  );
  const groups = [...groupBy(own, familyOf)].map(([name, members]) => ({
    name,
    color: palette[families.indexOf(name) % palette.length],
    rows: members.filter((_, i) => i % Math.ceil(members.length / maxPoints) === 0),
  }));
  const plot = rooflinePlot(device, groups);
  if (!plot) return;
  const facts = [
    device.variant,
    plural(device.threads, 'thread'),
    formatByteRate(device.peakBytesPerSecond),
    ...Object.entries(device.peakOpsPerSecond ?? {}).map(
      ([type, peak]) => `${type} ${formatOpsRate(peak)}`,
    ),
  ];
  drawPlot(addPanel(grid, formatBackend(device), facts.filter(Boolean).join(' · ')), plot);
}

/** Draws a roofline for each device of one machine, and returns a function that draws them again. */
export function addRooflines(
  section: Element,
  rows: TimedRow[],
  data: PageData,
  families: string[],
): () => void {
  const machines = data.machines.filter(({ devices }) => devices.some(hasPeaks));
  if (machines.length === 0) return () => undefined;
  let machine = machines[0];
  append(section, markup`<h2>Rooflines</h2>`);
  append(
    section,
    markup`<p class="note">The lines are each device’s measured memory bandwidth and arithmetic peaks. Work that fits in cache, or uses fewer than 8 bits, can pass them. Point at a dot for its row.</p>`,
  );
  const controls = append(section, markup`<div class="controls"></div>`);
  const grid = append(section, markup`<div class="panels"></div>`);

  function draw(): void {
    clear(grid);
    const own = rows.filter((row) => row.machine === machine.label);
    for (const device of machine.devices.filter(hasPeaks))
      drawRoofline(grid, device, own, families);
  }

  addSelect(
    controls,
    'Machine',
    machines.map(({ label }) => label),
    0,
    (index) => {
      machine = machines[index];
      draw();
    },
  );
  draw();
  return draw;
}
