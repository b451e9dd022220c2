import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { runExamples } from '../support/examples.js';
import { PROJECT } from '../support/mount.js';

test("the README's examples run as written", async () => {
  expect(await runExamples(['README.md'])).toMatch(
    /^released .*\nfinal\ndraft\nRestored 1 file[^]*The archive alone rebuilds the store/m,
  );
});

test('the examples on tape, time travel and recovery run as written', async () => {
  const output = await runExamples(['docs/tape.md', 'docs/time-travel.md', 'docs/recovery.md']);
  expect(output).toMatch(/Would recall [^]*\ndraft\n(\d{4}-.*Z\n){2}[^]*Committed at[^]*Rebuilt new-store/);
});

test('the how-to for a NAS runs as written', async () => {
  const output = await runExamples(['docs/pools.md']);
  expect(output).toMatch(/^nas2 +mirror +online[^]*Pool nas2 is now the main pool[^]*Rebuilt [^]*^first draft$/m);
});

test('the how-to for disks that take turns runs as written', async () => {
  const output = await runExamples(['docs/off-site.md'], {
    before: 'varve init /srv/varve; varve mount /srv/varve /mnt/data --background; echo kept > /mnt/data/f',
    after: 'varve mount /srv/rescued /mnt/data --background --read-only; cat /mnt/data/f; varve unmount /mnt/data',
  });
  expect(output).toMatch(/Pool usb-a is out[^]*^Nothing needs attention[^]*^Off site +pool usb-b, .* old[^]*^kept$/m);
  expect(output).not.toMatch(/Off site +pool usb-a/);
});

test('the example of colour histograms prints what its page says', async () => {
  const page = readFileSync(join(PROJECT, 'docs/similarity.md'), 'utf8');
  const block = (language: string) => page.split(`\`\`\`${language}\n`)[1].split('```')[0];
  const output = await runExamples(['docs/similarity.md'], {
    before: `varve init store; mkdir mnt; varve mount store mnt --background; cat > colours.py <<'END'\n${block('python')}END`,
    after: `varve find mnt --similar-to "$(getfattr --only-values -n user.colours mnt/pictures/sea.ppm)" --limit 2 --long`,
  });
  expect(output).toContain(block('text'));
  expect(output).toMatch(/^ *0 +released .*sea\.ppm\n *0\.848528 +released .*dawn\.ppm$/m);
});
