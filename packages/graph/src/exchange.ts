// Data-parallel training on several devices of one process.
import {
  badInput,
  checkArguments,
  checkDevice,
  checkFunction,
  checkInstance,
  checkInteger,
  checkList,
  checkOptions,
  compute,
  dequantize,
  type Device,
  dispose,
  type FloatTensor,
  gather,
  type HostTensor,
  isRecord,
  lazy,
  type QuantizedTensor,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import { backward, Trainer, type Variable } from '@lowbit/nn';
import { checkCodes, nodeList } from './arguments.ts';
import { uploadIndices } from './device-graph.ts';
import type { Operand } from './sparse.ts';
import { quantizePerTensor } from './tango/tango.ts';

/** Reads an operand as it is stored, and gives what puts its f32 values on any device. */
async function send(x: Operand): Promise<(to: Device) => Tensor> {
  const read = async (part: Tensor): Promise<HostTensor> => ({
    dtype: part.dtype,
    shape: part.shape,
    bytes: await part.readBytes(),
  });
  if (x instanceof Tensor) {
    const whole = await read(x);
    return (to) => to.upload(whole);
  }
  const [codes, scales] = await Promise.all([read(x.codes), read(x.scales)]);
  return (to) =>
    to.scope(() =>
      dequantize({ scheme: x.scheme, codes: to.upload(codes), scales: to.upload(scales) }),
    );
}

/** Some rows of features that have one scale, as f32 on another device. They travel as codes. */
export async function fetchRows(
  features: QuantizedTensor,
  ids: ArrayLike<number>,
  to: Device,
): Promise<FloatTensor> {
  checkArguments('fetchRows(features, ids, to)', arguments, 3);
  checkCodes('features', features);
  checkDevice(to);
  const { codes: table, scheme } = features;
  if (scheme.per !== 'tensor' || scheme.kind === 'affine') {
    throw badInput('features travel with one scale for the tensor, and no offset');
  }
  const rows = nodeList('ids', ids, table.shape[0]);
  const codes = table.device.scope(() => gather(table, uploadIndices(table.device, rows)));
  return (await send({ ...features, codes }).finally(() => codes.dispose()))(to);
}

/** A copy of a model on one device, and the loss of its share of the data. */
export interface Replica {
  readonly trainer: Trainer;
  loss(): Variable;
}

function checkReplicas(replicas: readonly Replica[]): void {
  checkList('replicas', replicas);
  checkInteger('the number of replicas', replicas.length, 1, 1024);
  const layouts = replicas.map((replica) => {
    const { trainer, loss } = isRecord(replica) ? replica : { trainer: replica, loss: undefined };
    checkInstance("a replica's trainer", trainer, Trainer, 'a Trainer');
    checkFunction("a replica's loss", loss);
    return [...replica.trainer.model.parameters()].map(([name, { shape }]) => [name, shape]).join();
  });
  if (new Set(layouts).size > 1)
    throw badInput("the replicas' models must have the same parameters");
  if (new Set(replicas.map(({ trainer }) => trainer.model)).size < replicas.length)
    throw badInput('each replica needs a model and a trainer of its own');
}

/**
 * One step of every replica on the mean of their gradients, which travel as codes if `bits` is
 * given. Each decodes all of them, its own too, so equal replicas stay equal.
 */
export async function stepReplicas(
  replicas: readonly Replica[],
  options: { bits?: number; seed?: number } = {},
): Promise<{ loss: number; bytesSent: number }> {
  checkArguments('stepReplicas(replicas, options)', arguments, 2);
  checkReplicas(replicas);
  checkOptions('stepReplicas', options, ['bits', 'seed']);
  const { bits, seed = 0 } = options;
  checkInteger('seed', seed, 0, Number.MAX_SAFE_INTEGER);
  const trainers = replicas.map(({ trainer }) => trainer);
  for (const trainer of trainers) trainer.checkNotLoading('stepReplicas');
  const steps = trainers.map((trainer) => trainer.steps);
  if (bits !== undefined) checkInteger('bits', bits, 2, 8);
  let stream = 0;
  const posted: { loss: Tensor; gradients: Map<string, Operand> }[] = [];
  try {
    for (const { trainer, loss: forward } of replicas) {
      const post = () => {
        const { loss, gradients } = backward(trainer.device, forward);
        const named = [...trainer.model.parameters()].flatMap(([name, parameter]) => {
          const gradient = gradients.get(parameter);
          const random = { seed, stream: stream++, step: trainer.steps };
          return gradient
            ? [[name, bits ? quantizePerTensor(gradient, bits, random) : gradient] as const]
            : [];
        });
        return { loss, gradients: new Map<string, Operand>(named) };
      };
      posted.push(trainer.device.scope(post));
    }
    const messages = await Promise.all(
      posted.flatMap(({ gradients }) =>
        [...gradients].map(async ([name, gradient]) => ({ name, receive: await send(gradient) })),
      ),
    );
    if (trainers.some((trainer, index) => trainer.steps !== steps[index]))
      throw badInput(
        'a replica took a step while its gradients travelled; await stepReplicas first',
      );
    for (const trainer of trainers) trainer.beforeChange();
    for (const { device, model, optimizer } of trainers) {
      device.scope(() => {
        const means = [...model.parameters()].flatMap(([name, { weights }]) => {
          const parts = messages
            .filter((message) => message.name === name)
            .map(({ receive }) => receive(device));
          if (parts.length === 0) return [];
          const sum = parts.reduce((total, part) => compute(lazy(total).add(part)));
          return [[weights, compute(lazy(sum).div(trainers.length))] as const];
        });
        optimizer.step(new Map(means));
      });
    }
    const losses = await Promise.all(posted.map(({ loss }) => loss.read()));
    return {
      loss: losses.reduce((sum, [loss]) => sum + loss, 0) / trainers.length,
      bytesSent: storedBytes(posted.map(({ gradients }) => gradients)),
    };
  } finally {
    dispose(posted);
  }
}
