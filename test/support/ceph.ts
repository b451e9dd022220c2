// A real S3 service on loopback: Ceph's gateway over one monitor and one in-memory OSD.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { connect, CREDENTIALS, launch, START_LIMIT_MS, type Launched, type S3Server } from './s3-servers.js';

function configuration(home: string, fsid: string, monitor: string, gatewayPort: number): string {
  const settings = {
    fsid,
    mon_host: monitor,
    public_addr: '127.0.0.1',
    cluster_addr: '127.0.0.1',
    auth_cluster_required: 'none',
    auth_service_required: 'none',
    auth_client_required: 'none',
    ms_mon_client_mode: 'crc',
    mon_allow_pool_size_one: true,
    mon_data_avail_crit: 0,
    paxos_propose_interval: 0.05,
    osd_pool_default_size: 1,
    osd_pool_default_pg_num: 4,
    osd_crush_chooseleaf_type: 0,
    osd_objectstore: 'memstore',
    memstore_device_bytes: 4 * 2 ** 30,
    rgw_frontends: `beast endpoint=127.0.0.1:${gatewayPort} tcp_nodelay=1`,
    run_dir: home,
    crash_dir: home,
    mon_data: join(home, 'mon'),
    osd_data: join(home, 'osd'),
    rgw_data: join(home, 'rgw'),
    admin_socket: '""',
    log_file: join(home, '$name.log'),
    mon_cluster_log_file: join(home, 'cluster.log'),
  };
  return ['[global]', ...Object.entries(settings).map(([key, value]) => `${key} = ${value}`), ''].join('\n');
}

export function launchCeph(): Promise<Launched> {
  return launch('Ceph', 'It needs the packages ceph-mon, ceph-osd and radosgw.', async ({ home, ports, serve }) => {
    const [fsid, monitor] = [randomUUID(), `v2:127.0.0.1:${ports[1]}`];
    for (const name of ['mon', 'osd', 'rgw']) mkdirSync(join(home, name));
    writeFileSync(join(home, 'ceph.conf'), configuration(home, fsid, monitor, ports[0]));
    const env = { CEPH_CONF: join(home, 'ceph.conf') };
    const options = { cwd: home, env: { ...process.env, ...env }, timeout: START_LIMIT_MS };
    const run = (command: string, ...args: string[]) =>
      promisify(execFile)(command, args, { ...options, killSignal: 'SIGKILL' });
    await run('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', `[${monitor}]`, 'monmap');
    await run('ceph-mon', '-i', 'a', '--mkfs', '--monmap', 'monmap');
    await serve(['ceph-mon', '-i', 'a', '--public-addr', monitor, '-f'], env);
    await run('ceph', 'osd', 'create');
    await run('ceph-osd', '-i', '0', '--mkfs');
    await serve(['ceph-osd', '-i', '0', '-f'], env);
    const keys = ['--access-key', CREDENTIALS.accessKeyId, '--secret', CREDENTIALS.secretAccessKey];
    await run('radosgw-admin', 'user', 'create', '--uid', 'varve', '--display-name', 'varve', ...keys);
    await serve(['radosgw', '-n', 'client.rgw', '-f'], env);
  });
}

/** A Ceph of the caller's own. */
export async function startCeph(): Promise<S3Server & Launched> {
  const { endpoint, stop } = await launchCeph();
  const server = connect(endpoint);
  return { ...server, stop: () => (server.disconnect(), stop()) };
}
