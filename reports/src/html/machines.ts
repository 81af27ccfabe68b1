import { unique } from '../collections.ts';
import type { Report, ReportMachine } from '../report.ts';
import type { DeviceRecord } from '../schema.ts';
import {
  formatBackend,
  formatByteRate,
  formatBytes,
  formatCommand,
  formatOpsRate,
} from '../wording.ts';
import { type Column, type Content, markup, table } from './markup.ts';

const deviceColumns: Column<DeviceRecord>[] = [
  {
    title: 'Backend',
    cell: (d) =>
      markup`<b>${formatBackend(d)}</b> ${d.kind !== 'hardware' && `(${d.kind})`}<small>${d.variant}</small>`,
  },
  {
    title: 'Device',
    kind: 'prose',
    cell({ name, details = {} }) {
      const facts = Object.entries(details).map(([key, value]) => `${key}: ${value}`);
      return markup`${name}<small>${facts.join(', ')}</small>`;
    },
  },
  { title: 'Threads', kind: 'number', cell: (d) => d.threads },
  { title: 'f32 peak', kind: 'number', cell: (d) => formatOpsRate(d.peakOpsPerSecond?.f32) },
  { title: 'i8 peak', kind: 'number', cell: (d) => formatOpsRate(d.peakOpsPerSecond?.i8) },
  { title: 'Bandwidth', kind: 'number', cell: (d) => formatByteRate(d.peakBytesPerSecond) },
];

function factsOf({ facts, runs }: ReportMachine): [string, Content][] {
  const ofRuns = (pick: (run: (typeof runs)[number]) => string | undefined) =>
    unique(runs.flatMap((run) => pick(run) ?? [])).join(', ');
  return [
    ['CPU', facts.cpu],
    ['Cores', facts.cores],
    ['Features', facts.cpuFeatures?.join(' ')],
    ['Memory', formatBytes(facts.memoryBytes)],
    ['GPU', facts.gpu],
    ['Driver', facts.driver],
    ['System', [facts.os, facts.arch].filter(Boolean).join(', ')],
    ['Runtime', facts.runtime],
    ['Power mode', facts.powerMode],
    ['Idle power', ofRuns(({ idleWatts }) => idleWatts?.toFixed(1).concat(' W'))],
    ...Object.entries(facts.board ?? {}).map(([key, value]): [string, string] => [
      key,
      String(value),
    ]),
    ['Host', facts.hostname],
    ['lowbit', ofRuns(({ version, commit }) => [version, commit?.slice(0, 10)].join(' ').trim())],
    ['Measured', ofRuns(({ date }) => date?.slice(0, 10))],
  ];
}

function machineCard(machine: ReportMachine): Content {
  const facts = factsOf(machine)
    .filter(([, value]) => value)
    .map(([name, value]) => markup`<div><dt>${name}</dt><dd>${value}</dd></div>`);
  const commands = unique(
    machine.runs.flatMap(({ command }) => (command ? formatCommand(command) : [])),
  );
  return markup`<article class="card machine"><h3>${machine.label}</h3><dl>${facts}</dl>
    ${machine.devices.length > 0 && table(deviceColumns, machine.devices)}
    ${commands.length > 0 && markup`<p class="note">To repeat this run:</p><pre tabindex="0">${commands.join('\n')}</pre>`}
    </article>`;
}

export function machineDetails({ machines }: Report): Content {
  return markup`<section id="machines"><h2>Machines</h2>${machines.map(machineCard)}</section>`;
}
