import { createHash, randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { systemClock } from '../../base/clock.js';
import { Digester } from '../../devices/s3/digests.js';

test('a lone upload starts no thread, and those that do keep their bytes and get the same digests', async () => {
  const digester = new Digester(systemClock);
  onTestFinished(() => digester.close());
  const parts = [randomBytes(100), randomBytes(5e6), randomBytes(7)];
  const whole = Buffer.concat(parts);
  const digests = {
    sha256: createHash('sha256').update(whole).digest('hex'),
    md5: createHash('md5').update(whole).digest('base64'),
  };
  expect([await digester.digest(parts), digester.threads]).toEqual([digests, 0]);
  expect(await Promise.all([digester.digest(parts), digester.digest(parts)])).toEqual([digests, digests]);
  expect([digester.threads, Buffer.concat(parts).equals(whole)]).toEqual([1, true]);
});
