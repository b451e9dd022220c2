// A real S3 service on loopback: Ceph's gateway over one monitor and one in-memory OSD.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { CreateBucketCommand, ListBucketsCommand, S3Client } from '@aws-sdk/client-s3';

export interface Ceph {
  readonly endpoint: string;
  /** For a child process. While Ceph runs, these are also this process's only AWS_ variables. */
  readonly env: Readonly<Record<string, string>>;
  readonly client: S3Client;
  /** Resolves with the name of a new, empty bucket. */
  makeBucket(): Promise<string>;
  stop(): Promise<void>;
}

const CREDENTIALS = { accessKeyId: 'varve-test-key', secretAccessKey: 'varve-test-secret' };
const REGION = 'us-east-1';
const START_LIMIT_MS = 90_000;

async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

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

/** Replaces all AWS_ variables, so that the SDK finds no other credentials or host. Returns those that were set. */
function replaceAwsVariables(variables: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const before = Object.entries(process.env).filter(([name]) => name.startsWith('AWS_'));
  for (const [name] of before) delete process.env[name];
  Object.assign(process.env, variables);
  return Object.fromEntries(before);
}

export async function startCeph(): Promise<Ceph> {
  const home = mkdtempSync(join(tmpdir(), 'varve-ceph-'));
  const [monitorPort, gatewayPort] = (await freePorts(2)) as [number, number];
  const [fsid, monitor, endpoint] = [randomUUID(), `v2:127.0.0.1:${monitorPort}`, `http://127.0.0.1:${gatewayPort}`];
  for (const name of ['mon', 'osd', 'rgw']) mkdirSync(join(home, name));
  writeFileSync(join(home, 'ceph.conf'), configuration(home, fsid, monitor, gatewayPort));

  const env = {
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    AWS_REGION: REGION,
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
    AWS_CONFIG_FILE: join(home, 'no-config'),
    AWS_SHARED_CREDENTIALS_FILE: join(home, 'no-credentials'),
  };
  const earlierVariables = replaceAwsVariables(env);
  const client = new S3Client({ endpoint, region: REGION, credentials: { ...CREDENTIALS }, forcePathStyle: true });
  const options = { cwd: home, env: { ...process.env, CEPH_CONF: join(home, 'ceph.conf') } };
  const daemons: ChildProcess[] = [];
  const isRunning = (daemon: ChildProcess) => daemon.exitCode === null && daemon.signalCode === null;
  const run = (command: string, ...args: string[]) =>
    promisify(execFile)(command, args, { ...options, timeout: START_LIMIT_MS, killSignal: 'SIGKILL' });
  // setpriv has the kernel end the daemon with this process, however that ends.
  const serve = async (...command: string[]) => {
    const daemon = spawn('setpriv', ['--pdeathsig', 'KILL', ...command, '-f'], { ...options, stdio: 'ignore' });
    await once(daemon, 'spawn');
    daemons.push(daemon);
  };
  const stop = async () => {
    client.destroy();
    replaceAwsVariables(earlierVariables);
    await Promise.all(daemons.filter(isRunning).map((daemon) => daemon.kill('SIGKILL') && once(daemon, 'exit')));
    rmSync(home, { recursive: true, force: true });
  };

  try {
    await run('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', `[${monitor}]`, 'monmap');
    await run('ceph-mon', '-i', 'a', '--mkfs', '--monmap', 'monmap');
    await serve('ceph-mon', '-i', 'a', '--public-addr', monitor);
    await run('ceph', 'osd', 'create');
    await run('ceph-osd', '-i', '0', '--mkfs');
    await serve('ceph-osd', '-i', '0');
    const keys = ['--access-key', CREDENTIALS.accessKeyId, '--secret', CREDENTIALS.secretAccessKey];
    await run('radosgw-admin', 'user', 'create', '--uid', 'varve', '--display-name', 'varve', ...keys);
    await serve('radosgw', '-n', 'client.rgw');
    for (const deadlineMs = Date.now() + START_LIMIT_MS; ; await delay(100)) {
      try {
        await client.send(new ListBucketsCommand(), { abortSignal: AbortSignal.timeout(START_LIMIT_MS) });
        break;
      } catch (error) {
        if (Date.now() > deadlineMs || !daemons.every(isRunning)) throw error;
      }
    }
  } catch (cause) {
    await stop();
    throw new Error('Ceph did not start. It needs the packages ceph-mon, ceph-osd and radosgw.', { cause });
  }

  const makeBucket = async () => {
    const name = `varve-${randomUUID()}`;
    await client.send(new CreateBucketCommand({ Bucket: name }));
    return name;
  };
  return { endpoint, env, client, makeBucket, stop };
}
