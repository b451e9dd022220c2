import { expect, test } from 'vitest';
import { runExamples } from '../support/examples.js';
import { blocksOf } from '../support/manual.js';

const A_STORE = { run: 'varve init /srv/varve; varve mount /srv/varve /mnt/data --background' };
const RECOVERY = 'docs/guides/recovery.md';

test("the README's examples run as written", async () => {
  expect(await runExamples('README.md')).toMatch(/^released .*\nfinal\ndraft\nRestored 1 file/m);
});

test('the examples on the practice store run as written', async () => {
  const output = await runExamples(
    'docs/guides/try.md',
    'docs/guides/move-data.md',
    'docs/guides/transactions.md',
    'docs/reference/rebuild.md',
  );
  expect(output).toMatch(/^cold-video [^]*Committed at[^]*Rebuilt new-store/m);
});

test('the how-to for getting a file back runs as written', async () => {
  const output = await runExamples(A_STORE, 'docs/guides/get-back.md', { run: 'cat /mnt/data/thesis/ch1' });
  expect(output).toMatch(/Z\ndraft\n$/);
});

test('a store with a mirror loses its disk, then its main pool too, then its mirror, and gets everything back', async () => {
  const lose = (more = '') => ({ run: `varve unmount /mnt/data; rm -r /srv/varve /etc/varve /mnt/data ${more}` });
  const asBefore = {
    run: `grep -q 'retention = "forever"' /srv/varve/varve.toml
      cmp rules.toml /srv/varve/rules.toml
      test "$(cat /mnt/data/.snapshots/old/gone)" = history
      test "$(getfattr --only-values -n user.varve.state /mnt/data/pinned)" = archived`,
  };
  const output = await runExamples(
    'docs/setup/nas.md',
    {
      run: `sed -i 's/^# retention = "30d"/retention = "forever"/' /srv/varve/varve.toml
        echo '# A change.' >> /srv/varve/rules.toml; cp /srv/varve/rules.toml .
        echo history > /mnt/data/gone; varve snapshot create /mnt/data old; rm /mnt/data/gone
        echo near > /mnt/data/pinned; varve pin /mnt/data/pinned
        varve reload /mnt/data; varve sync /mnt/data`,
    },
    lose(),
    `${RECOVERY}#the-stores-disk-is-lost`,
    asBefore,
    lose('/mnt/nas/varve'),
    `${RECOVERY}#1-get-the-machine-ready`,
    `${RECOVERY}#the-main-pool-was-lost-with-the-disk`,
    `${RECOVERY}#3-check-it`,
    asBefore,
    { run: 'varve unmount /mnt/data; rm -r /mnt/nas/varve' },
    `${RECOVERY}#the-machine-or-the-daemon-crashed`,
    `${RECOVERY}#a-pool-is-lost-for-good`,
    { run: 'varve status /mnt/data --check' },
  );
  expect(output).toMatch(/Removed pool nas,[^]* 0 bad[^]*^What is archived survives .* or a whole library\.$/m);
});

test('the how-to for pools runs as written', async () => {
  const output = await runExamples(
    {
      run: `varve init /srv/varve --library file:///mnt/nas/varve; varve mount /srv/varve /mnt/data --background
        echo 'first draft' > /mnt/data/notes; varve sync /mnt/data`,
    },
    'docs/setup/pools.md',
    {
      run: `rm -r /srv/varve /mnt/nas/varve /mnt/nas2/varve; mv /srv/second /srv/varve
        varve mount /srv/varve /mnt/data --background; cat /mnt/data/notes`,
    },
  );
  expect(output).toMatch(/Pool nas2 is now the main pool[^]*Rebuilt [^]*^first draft$/m);
});

test('the how-to for disks that take turns runs as written', async () => {
  const output = await runExamples(A_STORE, { run: 'echo kept > /mnt/data/f' }, 'docs/setup/off-site.md', {
    run: 'varve mount /srv/rescued /mnt/data --background --read-only; cat /mnt/data/f',
  });
  expect(output).toMatch(/Pool usb-a is out[^]*^Nothing needs attention[^]*^Off site +pool usb-b, .* old[^]*^kept$/m);
  expect(output).not.toMatch(/Off site +pool usb-a/);
});

test('the example of colour histograms prints what its page says', async () => {
  const page = 'docs/guides/similarity.md';
  const block = (wanted: string) => blocksOf(page).find(({ language }) => language === wanted)?.code;
  const output = await runExamples(
    'docs/guides/try.md#make-a-practice-store',
    { run: `cat > colours.py <<'END'\n${block('python')}END` },
    page,
    {
      run: 'varve find mnt --similar-to "$(getfattr --only-values -n user.colours mnt/pictures/sea.ppm)" --limit 2 --long',
    },
  );
  expect(output).toContain(block('text'));
  expect(output).toMatch(/^ *0 +released .*sea\.ppm\n *0\.848528 +released .*dawn\.ppm$/m);
});
