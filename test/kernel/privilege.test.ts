import { expect, test } from 'vitest';
import { instant, mounted, scratch } from '../support/mount.js';
import { python } from '../support/python.js';

const SHARED = ['--allow-other', '-o', 'suid,dev'];
const USER = 1000;
const AS_USER = `setpriv --reuid ${USER} --regid ${USER} --clear-groups`;

/** Prints the mode and the capabilities that are left after each kind of change, by each kind of user. */
const CHANGES = `
  import struct
  def write(flags): return lambda f: os.write(os.open(f, flags), b'y')
  changes = dict(
      fill=write(os.O_WRONLY), overwrite=write(os.O_RDWR), append=write(os.O_WRONLY | os.O_APPEND),
      open_truncating=lambda f: os.open(f, os.O_WRONLY | os.O_TRUNC), truncate=lambda f: os.truncate(f, 1),
      fallocate=lambda f: os.posix_fallocate(os.open(f, os.O_RDWR), 0, 9), chown=lambda f: os.chown(f, 0, 0),
      chown_nothing=lambda f: os.chown(f, -1, -1),
      copy=lambda f: os.copy_file_range(os.open('source', os.O_RDONLY), os.open(f, os.O_RDWR), 1))
  put('source', b'z')
  for name, change in changes.items():
      for uid, groups in [(0, []), (1000, []), (1000, [0])][:1 if 'chown' in name else 3]:
          for mode in [0o6777, 0o6767, 0o777]:
              f = f'{name}-{uid}-{len(groups)}-{mode:o}'
              put(f, b'' if name == 'fill' else b'xx'); os.chmod(f, mode)
              if mode == 0o777: os.setxattr(f, 'security.capability', struct.pack('<5I', 0x2000001, 4, 0, 0, 0))
              os.stat(f)
              if os.fork() == 0:
                  os.setgroups(groups); os.setgid(uid); os.setuid(uid); change(f); os._exit(0)
              same(os.wait()[1], 0)
              # Asking for the mode alone shows what the kernel has cached, and would go by to run the file.
              shown = subprocess.check_output(['stat', '-c', '%a', f], text=True).strip()
              print(f, shown, 'security.capability' in os.listxattr(f))`;

test('changing a file clears its privileges as on the local disk', async () => {
  const v = await mounted({ mount: SHARED });
  const left = await python(v, CHANGES);
  expect(left).toContain('append-1000-0-6777 777 False');
  expect(left).toContain('append-0-0-6777 6777 False');
  expect(left).not.toContain('True');
  expect(left).toBe(await python({ mnt: scratch() }, CHANGES));
});

test('the past, snapshots and transactions grant no privilege and open no device', async () => {
  const v = await mounted({ mount: SHARED });
  await v.sh(`cp /usr/bin/id id; cp id capable; chmod 4755 id; echo >> id; mknod -m 666 zero c 1 5
    setfattr -n security.capability -v 0x0100000204000000000000000000000000000000 capable`);
  expect(await v.sh('./id -u; ./capable -u; head -c 3 zero | wc -c', { uid: USER })).toBe(`0\n${USER}\n3\n`);
  const then = await instant();
  await v.ok('snapshot', 'create', v.mnt, 'then');
  const id = (await v.ok('txn', 'begin', v.mnt)).trim();
  for (const root of [`.at/${then}`, '.snapshots/then', `.txn/${id}`]) {
    const said = await v.sh(
      `cd ${root}; fails ./id 2>&1; fails ./capable 2>&1; fails head -c 3 zero 2>&1; stat -c %a id`,
    );
    expect(said, root).toMatch(/^.*id: Permission denied\n.*capable: Permission denied\n.*No such device.*\n4755\n$/);
  }
  expect(await v.sh('fails .versions/id/"$(ls .versions/id | tail -1)" 2>&1', { uid: USER })).toMatch(
    /Permission denied/,
  );

  await v.unmount();
  await v.ok('mount', v.store, v.mnt, '--background', '--allow-other');
  expect(await v.sh('cd .snapshots/then; ./id -u; stat -c %t:%T zero', { uid: USER })).toBe(`${USER}\n1:5\n`);
});

test('the past admits whom the present admits, and the log names who wrote through a mapping', async () => {
  const v = await mounted({ mount: SHARED });
  await v.sh(`cp /usr/bin/id id; chmod 711 id; mkdir -m 700 private; (umask 77; echo secret > private/f)
    echo old > mapped; chmod 666 mapped`);
  const past = `.at/${await instant()}`;
  expect(await v.sh(`${past}/id -u; fails cat ${past}/id 2>&1`, { uid: USER })).toMatch(/^1000\n.*Permission denied/);
  const agent = `${AS_USER} --inh-caps +dac_read_search --ambient-caps +dac_read_search`;
  const reads = `cat ${past}/private/f .versions/private/f/*`;
  expect(await v.sh(`${agent} sh -c '${reads}'`)).toBe('secret\nsecret\n');
  expect(await v.sh(`fails ${AS_USER} cat ${past}/private/f 2>&1`)).toMatch(/Permission denied/);

  await python(v, `m = mmap.mmap(os.open('mapped', os.O_RDWR), 3); m[:] = b'new'; m.flush()`, { uid: USER });
  expect((await v.json('log', v.path('mapped'))).at(-1)).toMatchObject({ change: 'changed', uid: USER });
});
