// Made-up results. They exercise the reports, and describe no real machine.
import type { DeviceRecord, Results, Row, Source } from '@lowbit/reports';

export function row(workload: string, medianNs: number, more: Partial<Row> = {}): Row {
  return {
    workload,
    params: { n: 64 },
    backend: 'wasm',
    variant: 'simd128',
    threads: 1,
    deviceKind: 'hardware',
    status: 'ok',
    samplesNs: [0.98, 1, 1.02].map((drift) => [medianNs * drift]),
    medianNs,
    ...more,
  };
}

export function source(label: string, rows: Row[], more: Partial<Results> = {}): Source {
  return {
    name: `${label}.json`,
    results: { schema: 1, machine: { label, cpu: 'Test CPU' }, results: rows, ...more },
  };
}

/** For each method: its time relative to f32, its error, and its state relative to f32. */
const families = {
  attention: { f32: [1, 2e-7, 0], 'sage-b': [0.7, 0.011, 0], 'sage-vb': [0.5, 0.02, 0] },
  fqt: { f32: [1, 1e-7, 1], ptq: [0.45, 0.03, 0.25], psq: [0.5, 0.014, 0.26] },
  optimizer: {
    'adamw-f32': [1, 0, 1],
    'adamw-8bit': [1.8, 0.01, 0.25],
    'flash-adamw': [1.2, 0.004, 0.4],
  },
};

/** A machine with every kind of row and chart. Backends map to their speed. */
export function fullMachine(label: string, backends: Record<string, number>): Source {
  const rows: Row[] = [];
  const devices: DeviceRecord[] = [];
  for (const [backend, speed] of Object.entries(backends)) {
    for (const threads of [1, 2]) {
      const peak = 5e10 * speed * threads;
      const peaks = { peakOpsPerSecond: { f32: peak, i8: 2.5 * peak }, peakBytesPerSecond: 2e10 };
      const isPeer = backend.startsWith('peer:');
      if (!isPeer)
        devices.push({
          backend,
          variant: 'simd128',
          threads,
          kind: 'hardware',
          name: 'Test CPU',
          ...peaks,
        });
      for (const [family, methods] of Object.entries(families)) {
        for (const [method, [time, error, state]] of Object.entries(methods)) {
          if (isPeer && time !== 1) continue;
          for (const n of [256, 1024]) {
            const ops = family === 'optimizer' ? 12 * n ** 2 : 2 * n ** 3;
            const medianNs =
              (ops / peak) * 1e9 * time * (1.2 + 100 / n) * (family === 'optimizer' ? 8 : 1);
            const sizes = {
              ops,
              bytesMoved: (12 + 8 * state) * n * n,
              stateBytes: 8 * state * n * n,
            };
            const measured = { joules: medianNs * 2e-8, error: { relativeL1: error } };
            rows.push(
              row(`${family}/${method}`, medianNs, {
                backend,
                threads,
                params: { n },
                ...sizes,
                ...measured,
              }),
            );
          }
        }
      }
    }
  }
  const run = {
    date: '2026-01-02T03:04:05Z',
    version: '0.1.0',
    command: ['lowbit', 'bench', '--label', label],
  };
  return source(label, rows, { devices, run });
}

export function fleet(): Source[] {
  const laptop = fullMachine('Laptop', { wasm: 1, native: 2.2, 'peer:torch': 2 });
  laptop.results.results.push(
    row('fqt/psq', 1, { backend: 'webgpu', deviceKind: 'software', params: { n: 256 } }),
    row('fqt/ptq', 1, {
      backend: 'cuda',
      status: 'wrong',
      reason: 'dx is 40% off',
      params: { n: 256 },
    }),
  );
  return [
    laptop,
    fullMachine('Server', { wasm: 1.3, native: 4 }),
    fullMachine('Board', { native: 0.6 }),
  ];
}

export const hostileText =
  '=1+1 </script><img src=x onerror="document.title=1"> | *b* [l](u) @you\n"x"';

export function manyRows(count: number): Source[] {
  const machines = Array.from({ length: 10 }, (_, machine) => `Node ${machine}`);
  return machines.map((label, machine) =>
    source(
      label,
      Array.from({ length: count / machines.length }, (_, i) =>
        row(i % 2 ? 'gemm/int8' : 'gemm/f32', 1000 + i * (i % 2 ? 1 : 2) + machine, {
          params: { m: i >> 1, n: 64, k: 64 },
          ops: 8192 * (i >> 1),
          bytesMoved: 512 * i,
          error: { cosine: 1, relativeL1: 0.01 },
        }),
      ),
    ),
  );
}

export const erring = (
  workload: string,
  ns: number,
  relativeL1: number | null,
  more: Partial<Row> = {},
) => row(workload, ns, { error: { relativeL1 }, ...more });

/** The faster a recipe, the greater its error. */
export const recipeRows = () => [
  erring('fqt/f32', 400, 4e-7),
  erring('fqt/int8', 200, 0.011),
  erring('fqt/psq', 150, 0.046),
  erring('fqt/one-bit', 100, 1.6),
];

/** One size, with rates that differ from method to method. */
export function optimizerRows(): Row[] {
  const step = (name: string, ns: number, error: number, state: number, own: Row['params'] = {}) =>
    erring(`optimizer/${name}`, ns, error, {
      params: { rows: 64, cols: 64, lr: 0.001, eps: 1e-8, ...own },
      stateBytes: state * 4096,
    });
  return [
    step('adamw-f32', 100, 5e-7, 8),
    step('adamw-8bit', 80, 0.006, 2),
    step('flash-adamw', 90, 0.003, 2.125, { correction: 'i8' }),
    step('lpmm-adamw', 200, 0.025, 3, { bits: 12, microbatches: 1 }),
    step('smmf', 50, 0.28, 0.125, { eps: 1e-30 }),
    step('ternary', 200, 2.2, 0.25, { lr: 0.75, ternarizer: 'sign' }),
  ];
}

/** Training steps in f32, in a recipe that is accurate, and in a faster one that is not. */
export function modelRows(backend: string, speed: number): Row[] {
  const isPeer = backend.startsWith('peer:');
  const recipes = { f32: [3e9, 1e-6], int8: [1e9, 0.04], psq: [0.9e9, 0.6] };
  return Object.entries(recipes)
    .filter(([method]) => !isPeer || method !== 'psq')
    .map(([method, [ns, error]]) =>
      erring('model/train-step', ns / speed, error, {
        backend,
        arithmetic: isPeer ? 'bf16' : undefined,
        params: { model: 'smollm2-135m', method, weights: 'f32', batch: 4, optimizer: 'adamw-f32' },
        baselineParams: { method: 'f32', weights: 'f32', optimizer: 'adamw-f32' },
        tokens: 1000,
        peakBytes: 2 ** 30,
        joules: 20,
      }),
    );
}
