import { once } from 'node:events';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createLogger } from '../../daemon/logging.js';
import { systemClock } from '../../base/clock.js';
import { makeStore, mounted } from '../support/mount.js';

/** The local addresses, as /proc spells them, on which a process listens for TCP. */
function listeningOf(pid: number) {
  const open = readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return [];
    }
  });
  return readdirSync(`/proc/${pid}/net`)
    .filter((name) => /^tcp6?$/.test(name))
    .flatMap((name) => readFileSync(`/proc/${pid}/net/${name}`, 'utf8').split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter((fields) => fields[3] === '0A' && open.includes(`socket:[${fields[9]}]`))
    .map((fields) => fields[1]!.split(':')[0]);
}

describe('metrics', () => {
  it('are off until a port is set, and then served on loopback alone', async () => {
    const made = await makeStore();
    await made.mount();
    expect(listeningOf((await made.status()).pid)).toEqual([]);

    const squatter = createServer().listen(0, '127.0.0.1');
    onTestFinished(() => void squatter.close());
    await once(squatter, 'listening');
    const { port } = squatter.address() as AddressInfo;
    await made.sh(`sed -i 's/^# port = [0-9]*/port = ${port}/' "$STORE/varve.toml"`);
    await made.unmount();
    await expect(made.mount()).rejects.toThrow(/Cannot serve metrics .*EADDRINUSE/);
    await once(squatter.close(), 'close');

    await made.mount();
    await made.sh('head -c 1M /dev/urandom > file; varve migrate file; varve drill .');
    const status = await made.status();
    expect(listeningOf(status.pid)).toEqual(['0100007F']);
    const lines = (await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).split('\n');
    expect(status.library.bytes_written).toBeGreaterThan(2 ** 20);
    expect(lines).toEqual(
      expect.arrayContaining([
        '# TYPE varve_library_written_bytes_total counter',
        `varve_library_written_bytes_total ${status.library.bytes_written}`,
        `varve_cache_limit_bytes ${10 * 2 ** 30}`,
        `varve_archived_through_timestamp_seconds ${Date.parse(status.archived_through!) / 1000}`,
        'varve_attention 0',
        'varve_survives_disk_loss 0',
        'varve_under_copied_bytes 0',
        'varve_drill_failed 0',
        `varve_last_drill_timestamp_seconds ${Date.parse(status.protection.last_drill!) / 1000}`,
      ]),
    );
    expect((await fetch(`http://127.0.0.1:${port}/`)).status).toBe(404);
    await made.unmount();
  });
});

describe('the log', () => {
  it('names a file that cannot be read, without a line for each attempt', async () => {
    const made = await mounted();
    await made.sh('echo text > report; varve migrate report');
    const [{ tapes }] = await made.json('state', made.path('report'));
    await made.ok('library', 'fault', made.mnt, 'bad-block', tapes[0]);
    for (let attempt = 0; attempt < 300; attempt++) expect(() => readFileSync(made.path('report'))).toThrow('EIO');
    const lines = made.log().trimEnd().split('\n');
    expect(lines.map((line) => JSON.parse(line))).toContainEqual(
      expect.objectContaining({ level: 50, path: 'report' }),
    );
    expect(lines.length).toBeLessThan(20);
  });

  it('keeps to its level, bounds each message, and says how many lines it dropped', () => {
    let nowUs = 1e9;
    const lines: Record<string, unknown>[] = [];
    const clock = Object.create(systemClock, { nowUs: { value: () => nowUs } });
    const log = createLogger('warn', { write: (line) => lines.push(JSON.parse(line)) }, clock);
    log.info('chatter');
    for (let file = 0; file < 1000; file++) log.error({ path: `file-${file}` }, 'cannot read');
    log.warn('something else');
    expect(lines).toHaveLength(101);
    nowUs += 61e6;
    log.error({ path: 'file-0' }, 'cannot read');
    expect(lines.at(-1)).toMatchObject({ msg: 'cannot read', suppressed: 900 });
  });
});
