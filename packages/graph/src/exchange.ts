// Data-parallel training on several devices of one process.
import {
  badInput,
  checkInteger,
  compute,
  dequantize,
  type Device,
  dispose,
  gather,
  type HostTensor,
  lazy,
  type QuantizedTensor,
  storedBytes,
  Tensor,
} from '@lowbit/core';
import { backward, type Trainer, type Variable } from '@lowbit/nn';
import { uploadIndices } from './device-graph.ts';
import type { Operand } from './sparse.ts';
import { quantizeWhole } from './tango/tango.ts';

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
  ids: Int32Array,
  to: Device,
): Promise<Tensor> {
  const { codes: table, scheme } = features;
  if (scheme.per !== 'tensor' || scheme.kind === 'affine') {
    throw badInput('features travel with one scale for the tensor, and no offset');
  }
  for (const id of ids) checkInteger('a node', id, 0, table.shape[0] - 1);
  const codes = table.device.scope(() => gather(table, uploadIndices(table.device, ids)));
  return (await send({ ...features, codes }).finally(() => codes.dispose()))(to);
}

/** A copy of a model on one device, and the loss of its share of the data. */
export interface Replica {
  readonly trainer: Trainer;
  loss(): Variable;
}

/**
 * One step of every replica on the mean of their gradients, which travel as codes if `bits` is
 * given. Each decodes all of them, its own too, so equal replicas stay equal.
 */
export async function stepReplicas(
  replicas: readonly Replica[],
  { bits, seed = 0 }: { bits?: number; seed?: number } = {},
): Promise<{ loss: number; bytesSent: number }> {
  checkInteger('the number of replicas', replicas.length, 1, 1024);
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
            ? [[name, bits ? quantizeWhole(gradient, bits, random) : gradient] as const]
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
    for (const { device, model, optimizer } of replicas.map(({ trainer }) => trainer)) {
      device.scope(() => {
        const means = [...model.parameters()].flatMap(([name, { weights }]) => {
          const parts = messages
            .filter((message) => message.name === name)
            .map(({ receive }) => receive(device));
          if (parts.length === 0) return [];
          const sum = parts.reduce((total, part) => compute(lazy(total).add(part)));
          return [[weights, compute(lazy(sum).div(replicas.length))] as const];
        });
        optimizer.step(new Map(means));
      });
    }
    const losses = await Promise.all(posted.map(({ loss }) => loss.read()));
    return {
      loss: losses.reduce((sum, [loss]) => sum + loss, 0) / replicas.length,
      bytesSent: storedBytes(posted.map(({ gradients }) => gradients)),
    };
  } finally {
    dispose(posted);
  }
}
