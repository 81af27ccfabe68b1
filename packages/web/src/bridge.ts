// The script of bridge.html, through which Node talks to a worker.
import type { Channel, Message, Progress } from '@lowbit/benchmarks/workers/protocol';
import { workerChannel } from './worker-channel.ts';

export interface Bridge {
  send(message: Message): ReturnType<Channel['send']>;
  /** Node provides it. */
  reportProgress(progress: Progress): Promise<void>;
}

const bridge = globalThis as unknown as Bridge;
let channel: Channel | undefined;

bridge.send = (message) =>
  (channel ??= workerChannel()).send(message, (progress) => void bridge.reportProgress(progress));
