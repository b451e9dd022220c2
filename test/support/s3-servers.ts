// Starts S3 servers on loopback, and connects to them with credentials that are good nowhere else.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { CreateBucketCommand, ListBucketsCommand, S3Client } from '@aws-sdk/client-s3';

export interface Launched {
  readonly endpoint: string;
  stop(): Promise<void>;
}

export interface S3Server {
  readonly endpoint: string;
  /** For a child process. Until `disconnect`, these are also this process's only AWS_ variables. */
  readonly env: Readonly<Record<string, string>>;
  readonly client: S3Client;
  /** Resolves with the name of a new, empty bucket. */
  makeBucket(options?: { ObjectLockEnabledForBucket: boolean }): Promise<string>;
  disconnect(): void;
}

interface Ground {
  readonly home: string;
  /** The server is to listen on the first. */
  readonly ports: readonly [number, number];
  serve(command: string[], env?: Record<string, string>): Promise<void>;
}

export const CREDENTIALS = { accessKeyId: 'varve-test-key', secretAccessKey: 'varve-test-secret' };
export const START_LIMIT_MS = 90_000;
const REGION = 'us-east-1';
const FROM_CONDA = 'Run `sh scripts/s3-servers.sh`.';

async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

/** Replaces all that steers the SDK, so that it finds no other credentials or host. Returns what was set. */
function replaceVariables(variables: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const before = Object.entries(process.env).filter(([name]) => /^AWS_|^(https|all|no)_proxy$/i.test(name));
  for (const [name] of before) delete process.env[name];
  Object.assign(process.env, variables);
  return Object.fromEntries(before);
}

export function connect(endpoint: string): S3Server {
  const env = {
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    AWS_REGION: REGION,
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
    AWS_CONFIG_FILE: '/dev/null',
    AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  };
  const earlier = replaceVariables(env);
  const client = new S3Client({ endpoint, region: REGION, credentials: { ...CREDENTIALS }, forcePathStyle: true });
  return {
    endpoint,
    env,
    client,
    async makeBucket(options) {
      const name = `varve-${randomUUID()}`;
      await client.send(new CreateBucketCommand({ Bucket: name, ...options }));
      return name;
    },
    disconnect() {
      client.destroy();
      replaceVariables(earlier);
    },
  };
}

export async function launch(
  name: string,
  advice: string,
  start: (ground: Ground) => Promise<void>,
): Promise<Launched> {
  const home = mkdtempSync(join(tmpdir(), `varve-${name.toLowerCase()}-`));
  const ports = (await freePorts(2)) as [number, number];
  const endpoint = `http://127.0.0.1:${ports[0]}`;
  const daemons: ChildProcess[] = [];
  const isRunning = (daemon: ChildProcess) => daemon.exitCode === null && daemon.signalCode === null;
  const PATH = `${process.env.PATH}:${resolve('node_modules/.s3-servers/bin')}`;
  // setpriv has the kernel end the daemon with this process, however that ends.
  const serve: Ground['serve'] = async (command, env) => {
    const options = { cwd: home, env: { ...process.env, PATH, ...env } };
    const daemon = spawn('setpriv', ['--pdeathsig', 'KILL', ...command], { ...options, stdio: 'ignore' });
    await once(daemon, 'spawn');
    daemons.push(daemon);
  };
  const stop = async () => {
    await Promise.all(daemons.filter(isRunning).map((daemon) => daemon.kill('SIGKILL') && once(daemon, 'exit')));
    rmSync(home, { recursive: true, force: true });
  };
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const client = new S3Client({ endpoint, region: REGION, credentials: { ...CREDENTIALS }, forcePathStyle: true });
  try {
    await start({ home, ports, serve });
    for (const deadlineMs = Date.now() + START_LIMIT_MS; ; await delay(100)) {
      try {
        await client.send(new ListBucketsCommand(), { abortSignal: AbortSignal.timeout(START_LIMIT_MS) });
        return { endpoint, stop };
      } catch (error) {
        if (Date.now() > deadlineMs || !daemons.every(isRunning)) throw error;
      }
    }
  } catch (cause) {
    await stop();
    throw new Error(`${name} did not start. ${advice}`, { cause });
  } finally {
    client.destroy();
  }
}

export function launchMinio(): Promise<Launched> {
  return launch('MinIO', FROM_CONDA, ({ home, ports, serve }) =>
    serve(['minio', 'server', '--quiet', '--address', `127.0.0.1:${ports[0]}`, '--certs-dir', 'certs', 'data'], {
      HOME: home,
      MINIO_ROOT_USER: CREDENTIALS.accessKeyId,
      MINIO_ROOT_PASSWORD: CREDENTIALS.secretAccessKey,
      MINIO_SITE_REGION: REGION,
      MINIO_BROWSER: 'off',
      MINIO_UPDATE: 'off',
    }),
  );
}

/** It plays the restore cycle of cold storage, and checks no signature. */
export function launchMoto(): Promise<Launched> {
  return launch('moto', FROM_CONDA, ({ ports, serve }) =>
    serve(['moto_server', '-H', '127.0.0.1', '-p', `${ports[0]}`]),
  );
}
