// The script of bridge.html, through which Node talks to a worker.
import type { Channel, Message } from './protocol.ts';
import { workerChannel } from './worker-channel.ts';

export interface Bridge {
  send(message: Message): ReturnType<Channel['send']>;
  /** Node provides it. */
  reportProgress(share: number): Promise<void>;
}

const bridge = globalThis as unknown as Bridge;
let channel: Channel | undefined;

bridge.send = (message) =>
  (channel ??= workerChannel()).send(message, (share) => void bridge.reportProgress(share));
