// Gives large buffers back without waiting for the garbage collector.
import { MessageChannel, type MessagePort } from 'node:worker_threads';

let nowhere: MessagePort | undefined;

/**
 * V8 marks its whole heap for every 64 MiB of buffers that are merely dropped, which costs more than filling them.
 * Every view of this one is empty afterwards. No I/O may be under way on it, and it must be no part of Node's pool.
 */
export function free(memory: ArrayBuffer): void {
  if (!nowhere) {
    nowhere = new MessageChannel().port1;
    nowhere.close();
  }
  // A closed port still takes the buffer, and drops it with the message.
  nowhere.postMessage(undefined, [memory]);
}
