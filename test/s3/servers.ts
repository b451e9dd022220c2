// The servers that all S3 tests share. VARVE_S3_SERVER=MinIO runs those that need only one on MinIO, without Ceph.
import type { TestProject } from 'vitest/node';
import { launchCeph } from '../support/ceph.js';
import { launchMinio, launchMoto } from '../support/s3-servers.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** The endpoints of the real servers by name, the main one first. */
    s3Servers: Record<string, string>;
    moto: string;
  }
}

export default async function setup(project: TestProject) {
  const main = (process.env.VARVE_S3_SERVER ?? 'Ceph').toLowerCase();
  if (main !== 'ceph' && main !== 'minio') throw new Error('VARVE_S3_SERVER is Ceph or MinIO.');
  const real = Object.entries({ ...(main === 'ceph' && { Ceph: launchCeph }), MinIO: launchMinio });
  const starts = [launchMoto(), ...real.map(([, launch]) => launch())];
  const stop = async () => void (await Promise.allSettled(starts.map(async (start) => (await start).stop())));
  const [moto, ...others] = await Promise.all(starts).catch(async (error: unknown) => {
    await stop();
    throw error;
  });
  project.provide('moto', moto.endpoint);
  project.provide('s3Servers', Object.fromEntries(real.map(([name], index) => [name, others[index].endpoint])));
  return stop;
}
