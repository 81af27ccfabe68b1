// The choices on the page.
import { deviceRecord, type Target } from '@lowbit/benchmarks/target';
import { familyOf } from '@lowbit/benchmarks/workload';
import { builtinWorkloads } from '@lowbit/benchmarks/workloads/index';
import { badInput, type DeviceInfo } from '@lowbit/core';
import { plural } from '@lowbit/reports';
import { BrowserWorker } from '../browser-worker.ts';
import { browserBackends } from '../shared.ts';
import { workerChannel } from '../worker-channel.ts';
import { byId, checkbox, element } from './dom.ts';

function summary({ backend, name, variant, kind, threads, details }: DeviceInfo): string {
  if (kind !== 'hardware') return `${name}: software on the CPU, so slow, and marked as such`;
  if (backend === 'webgpu') return `${name}, ${variant}`;
  const remark = details.sharedMemory ? '' : ' (more need a page that is served over https)';
  return `${variant}, ${plural(threads, 'thread')}${remark}`;
}

/** Lists the workloads and the backends, and gives the backends that start. */
export async function fillForm(): Promise<Target<BrowserWorker>[]> {
  const families = new Set(builtinWorkloads.map(({ name }) => familyOf(name)));
  byId('families').append(
    ...[...families].map((value) => checkbox({ name: 'family', value, checked: true }, value)),
  );
  const targets: Target<BrowserWorker>[] = [];
  const cards = browserBackends.map(async (backend, index) => {
    const worker = new BrowserWorker({ backend, connect: workerChannel });
    const opened = await worker.open();
    await worker.stop();
    const starts = opened.status === 'ok';
    if (starts) targets[index] = { worker, device: deviceRecord(opened.info) };
    const checked = starts && opened.info.kind === 'hardware';
    return checkbox(
      { name: 'backend', value: backend, checked, disabled: !starts },
      element('b', {}, backend),
      element('small', {}, starts ? summary(opened.info) : opened.reason),
    );
  });
  byId('backends').replaceChildren(...(await Promise.all(cards)));
  return targets.filter(Boolean);
}

export function chosenTargets(
  form: FormData,
  targets: readonly Target<BrowserWorker>[],
): Target<BrowserWorker>[] {
  const chosen = targets.filter(({ device }) => form.getAll('backend').includes(device.backend));
  if (chosen.length === 0) throw badInput('choose at least one backend');
  return chosen;
}
