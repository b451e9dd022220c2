// A thread that computes the digests of uploads.
import { free } from '../../base/free.js';
import { serveTasks } from '../../base/workers.js';
import { digestsOf } from './digests.js';

serveTasks(async (bytes: ArrayBuffer) => {
  const digests = await digestsOf([Buffer.from(bytes)]);
  free(bytes);
  return [digests, []];
});
