import { expect, test } from 'vitest';
import { mounted } from '../support/mount.js';
import { describeTree, VARIETY } from '../support/trees.js';

const WORK = `
  export GIT_CONFIG_GLOBAL=/dev/null
  commit() { git -C "$1" add -A; git -C "$1" -c user.name=test -c user.email=test@example.org commit -qm "$N"; }
  echo "$N" >> repo/stdio.h; commit repo; git clone -q repo "clone$N"; git -C repo gc -q; git -C repo fsck --strict
  sqlite3 db 'PRAGMA journal_mode = WAL; CREATE TABLE IF NOT EXISTS t (x)' > /dev/null
  for writer in 1 2; do
    sqlite3 -cmd '.timeout 60000' db 'INSERT INTO t SELECT randomblob(500) FROM generate_series(1, 1000)' & pids+=($!)
  done; for pid in "\${pids[@]}"; do wait $pid; done
  sqlite3 db 'PRAGMA integrity_check; SELECT count(*) FROM t'
  rsync -aHX --modify-window=-1 variety/ "rsync$N"
  mkdir "tar$N"; tar --xattrs --format=posix -C variety -c . | tar --xattrs -C "tar$N" -xp
  echo "int n(void) { return $N; }" > c/n.c; make -sC c; c/main`;

test('git, sqlite3, rsync, tar and a C build work, before and after migration', async () => {
  const v = await mounted();
  await v.sh(String.raw`
    git init -q repo; cp /usr/include/*.h repo; mkdir variety c; (cd variety; ${VARIETY})
    printf '#include <stdio.h>\nint n(void);\nint main(void) { printf("built %%d\\n", n()); }\n' > c/main.c
    echo 'main: main.o n.o' > c/Makefile`);
  const variety = await describeTree(v.path('variety'));
  for (const round of [1, 2]) {
    expect(await v.sh(WORK, { env: { N: String(round) } })).toBe(`ok\n${round * 2000}\nbuilt ${round}\n`);
    await v.ok('migrate', v.mnt);
    await v.remount();
  }
  for (const copy of ['rsync1', 'rsync2', 'tar1', 'tar2']) expect(await describeTree(v.path(copy))).toBe(variety);
  await v.check();
});
