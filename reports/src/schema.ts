// The results file, version 1. Files written today must load for ever: a field may be added if it is
// optional, and none may be removed or change its meaning. Readers ignore fields they do not know.
import { z } from 'zod';

export const schemaVersion = 1;

const name = z.string().min(1);
/** Far wider than any measurement, and narrow enough that no ratio or variance overflows. */
const isPlausible = (value: number) => value === 0 || (value > 1e-30 && value < 1e30);
const implausible = 'too large or too small to be a measurement';
const amount = z.number().nonnegative().refine(isPlausible, implausible);
const rate = z.number().positive().refine(isPlausible, implausible);
const metric = z.number().refine((value) => Math.abs(value) < 1e300, implausible);
const count = z.int().positive();
const facts = z.record(z.string(), z.union([z.string(), z.number(), z.boolean()]));
const deviceKind = z
  .enum(['hardware', 'software', 'emulated'])
  .describe('software is a GPU API on the CPU; emulated is test equipment, and is never timed');
const runtime = z.string().describe('Name and version, such as "Node 20.20.0" or "Chrome 140"');

const machine = z
  .looseObject({
    label: z.string().describe('What reports call this machine'),
    cpu: z.string(),
    cpuFeatures: z.array(z.string()),
    cores: count.describe('Logical processors that the run could use'),
    memoryBytes: amount,
    os: z.string(),
    arch: z.string(),
    runtime,
    gpu: z.string(),
    driver: z.string().describe("The GPU's driver"),
    powerMode: z.string().describe("A Jetson's nvpmodel mode, or the CPU's governor"),
    board: facts.describe("A Jetson's model, SoC, L4T release and clocks"),
    hostname: z.string().describe('Only when asked for'),
  })
  .partial();

const task = z.object({
  workload: name.describe('family/method'),
  params: facts.default({}).describe('Every parameter that changes the work'),
  backend: name.describe('A backend, or peer:NAME'),
});

const run = z
  .object({
    date: z.string().describe('When the run began, as ISO 8601'),
    version: z.string().describe('Of the lowbit package'),
    commit: z.string(),
    command: z.array(z.string()).describe('The words of a command that repeats the run'),
    plan: z.string().describe('A digest of all rows before sharding; shards of one run share it'),
    shard: z.object({ index: count.describe('From 1'), count }),
    planned: z
      .array(task.extend({ threads: count.optional() }))
      .describe(
        'The rows that this file should hold; those with no result are missing, or not run',
      ),
    interrupted: z.boolean().describe('The run stopped before its end'),
    stopped: z
      .boolean()
      .describe(
        'A person ended it on purpose; rows that it left out were not run, and are no failure',
      ),
    budgetSeconds: amount.describe(
      'The time that the run was given; rows that it left out were not run, and are no failure',
    ),
    idleWatts: amount,
  })
  .partial();

const device = z.object({
  backend: name,
  variant: z.string(),
  threads: count,
  kind: deviceKind,
  name: z.string().describe('The processor or adapter'),
  runtime: runtime.optional(),
  details: facts.optional(),
  peakOpsPerSecond: z
    .record(z.string(), rate)
    .optional()
    .describe('Measured, by arithmetic: f32, i8'),
  peakBytesPerSecond: rate.optional().describe('Measured memory bandwidth'),
});

const row = task.extend({
  variant: z
    .string()
    .default('')
    .describe(
      'The code path, such as simd128; a peer\'s ends in ", unfused" if it has no fused kernel',
    ),
  threads: count.default(1),
  deviceKind: deviceKind.default('hardware'),
  runtime: runtime.optional().describe("Where it is not the machine's, as in a browser"),
  seed: z.number().optional().describe('Of the generated inputs'),
  input: z
    .object({ name: z.string(), sha256: name })
    .optional()
    .describe('The tensor file that took the place of generated inputs'),
  baseline: name.optional().describe('The workload that does the same work in f32'),
  baselineParams: facts
    .optional()
    .describe('Where keys choose the method: those that differ in the f32 row of this workload'),
  arithmetic: name.optional().describe('What its products run in: f32, tf32, bf16, i8, i4, b1'),
  decomposed: z.array(name).optional().describe('The fused ops that ran as their decompositions'),
  libraries: z.array(name).optional().describe('The outside libraries that did part of the work'),
  status: z.enum(['ok', 'wrong', 'unsupported', 'error']),
  reason: z.string().optional().describe('Why the status is not ok'),
  clock: z.enum(['wall', 'device']).optional().describe('wall, unless said'),
  samplesNs: z
    .array(z.array(amount))
    .optional()
    .describe('The time of one call of the workload; one list for each process'),
  medianNs: amount.optional(),
  turnsNs: z
    .record(name, z.array(rate.nullable()))
    .optional()
    .describe(
      "By the unique ID of a round: each turn's quickest sample, or null for a turn that the row sat out. Rows are paired by ID and turn",
    ),
  ops: amount.optional().describe('Arithmetic operations in one call'),
  bytesMoved: amount.optional().describe('The least that one call reads and writes'),
  stateBytes: amount.optional().describe('What the method keeps: state, or saved activations'),
  tokens: amount.optional().describe('For a whole model: the tokens of one call'),
  peakBytes: amount.optional().describe('For a whole model: the most that its tensors hold'),
  launches: amount.optional().describe('On a GPU: the kernels, clears and copies of a steady call'),
  driverCalls: amount.optional().describe('The driver calls or submits that queued them'),
  gradientVariance: z
    .number()
    .nonnegative()
    .optional()
    .describe("What quantizing adds to a gradient's variance, over its squared norm"),
  joules: amount.optional().describe('Energy of one call, idle power included'),
  error: z
    .record(z.string(), metric.nullable())
    .optional()
    .describe('The method against exact arithmetic: cosine, relativeL1. null is not finite'),
  realisticError: z
    .record(z.string(), metric.nullable())
    .optional()
    .describe("The same, on small seeded inputs with the outliers of a real model's tensors"),
});

export const resultsSchema = z
  .object({
    schema: z.literal(schemaVersion),
    machine,
    run: run.optional(),
    devices: z.array(device).optional(),
    results: z.array(row),
  })
  .meta({ title: 'lowbit results' });

export type Results = z.infer<typeof resultsSchema>;
export type Machine = z.infer<typeof machine>;
export type Run = z.infer<typeof run>;
export type DeviceRecord = z.infer<typeof device>;
export type Row = z.infer<typeof row>;
export type PlannedRow = NonNullable<Run['planned']>[number];

export function resultsJsonSchema(): object {
  return z.toJSONSchema(resultsSchema, { io: 'input' });
}
