// The page in a real browser: `chromium` on PATH, or the program that VARVE_CHROMIUM names.
import { existsSync, readFileSync, unlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium, type Browser, type Locator, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { mounted, until } from '../support/mount.js';
import { ANN, HOSTILE_NAMES, HOSTILE_TEXT, pathIn, serving, servingAnn, type Site } from './site.js';

const QUIET = ['gpu', 'quic', 'background-networking', 'component-update', 'sync'].map((what) => `--disable-${what}`);

let browser: Browser;

beforeAll(async () => {
  const onPath = process.env.PATH!.split(delimiter).map((directory) => join(directory, 'chromium'));
  const executablePath = process.env.VARVE_CHROMIUM ?? onPath.find(existsSync);
  if (!executablePath) throw new Error('Install chromium, or name another build of it in VARVE_CHROMIUM.');
  browser = await chromium.launch({ executablePath, args: [...QUIET, '--no-first-run'] });
});
afterAll(() => browser?.close());

/** `mishaps` gathers what must never happen: an alert, a fault, a breach of the policy, or a request to elsewhere. */
async function visit({ url }: Site) {
  const context = await browser.newContext({ locale: 'en-GB', timezoneId: 'Asia/Kolkata' });
  onTestFinished(() => context.close());
  const page = await context.newPage();
  const mishaps: string[] = [];
  page.setDefaultTimeout(60_000);
  page.on('dialog', (dialog) => void (mishaps.push(dialog.message()), dialog.dismiss()));
  page.on('pageerror', ({ message }) => mishaps.push(message));
  page.on('console', (line) => /Security Policy|Trusted/.test(line.text()) && mishaps.push(line.text()));
  page.on('request', (request) => request.url().startsWith(new URL('/', url).href) || mishaps.push(request.url()));
  await page.goto(url);
  const button = (name: string) => page.getByRole('button', { name, exact: true });
  const link = (name: string) => page.getByRole('link', { name, exact: true });
  const row = (name: string) => page.locator('.rows').getByRole('link', { name, exact: true });
  const dialog = page.getByRole('dialog');
  return { page, mishaps, button, link, row, dialog };
}

const shows = (where: Locator, text: string | RegExp) => where.filter({ hasText: text }).first().waitFor();

async function tabTo(page: Page, target: Locator) {
  await target.and(page.locator(':not([aria-disabled=true], [inert] *)')).waitFor();
  for (let presses = 0; (await target.and(page.locator(':focus')).count()) === 0; presses++) {
    if (presses > 60) throw new Error(`Tab does not lead to ${String(target)}`);
    await page.keyboard.press('Tab');
  }
}

test('by keyboard alone, a deleted file is found on the timeline and restored', async () => {
  const v = await mounted();
  await v.sh(
    'mkdir thesis; echo a > thesis/abstract; printf "one\\ntwo\\n" > thesis/chapter; printf "one\\nthree\\n" > thesis/chapter',
  );
  const { page, mishaps, button, row, dialog } = await visit(await serving(v, '.'));
  const { keyboard } = page;
  await tabTo(page, row('thesis'));
  await keyboard.press('Enter');
  await row('abstract').and(page.locator(':focus')).waitFor();
  unlinkSync(v.path('thesis/chapter'));
  await shows(page.locator('tr.gone'), /chapter.*Deleted/);

  await tabTo(page, page.getByRole('slider'));
  await keyboard.press('ArrowLeft');
  await shows(page.getByLabel('Timeline'), 'deleted chapter');
  await keyboard.press('ArrowLeft');
  await shows(page.getByLabel('Timeline'), 'changed chapter');
  await page.locator('tr.gone').waitFor({ state: 'detached' });
  await page.goBack();
  await page.locator('tr.gone').waitFor();
  await page.goForward();
  await page.reload();
  await shows(page.locator('tr:not(.gone)'), 'chapter');

  await tabTo(page, row('abstract'));
  await keyboard.press('ArrowDown');
  await keyboard.press('Enter');
  await tabTo(page, button('Compare with the version before'));
  await keyboard.press('Enter');
  await shows(dialog.locator('.removed'), 'two');
  await shows(dialog.locator('.added'), 'three');
  await keyboard.press('Escape');
  await button('Compare with the version before').and(page.locator(':focus')).waitFor();
  await tabTo(page, button('Restore…'));
  await keyboard.press('Enter');
  await shows(dialog, /1 name will be brought back.*thesis\/chapter/);
  expect(existsSync(v.path('thesis/chapter'))).toBe(false);
  await tabTo(page, button('Restore'));
  writeFileSync(v.path('thesis/chapter'), 'meanwhile');
  await keyboard.press('Enter');
  await shows(dialog.locator(':focus'), 'Nothing was restored');
  await shows(dialog, '1 name replaced');
  await keyboard.press('Enter');
  await tabTo(page, button('Replace and restore'));
  expect(readFileSync(v.path('thesis/chapter'), 'utf8')).toBe('meanwhile');
  await keyboard.press('Enter');
  await shows(page.locator('.notice'), 'Restored chapter.');
  expect(readFileSync(v.path('thesis/chapter'), 'utf8')).toBe('one\nthree\n');
  await keyboard.press('Escape');
  await row('chapter').and(page.locator(':focus')).waitFor();

  await keyboard.press('/');
  await page.locator('#where:focus').waitFor();
  await keyboard.type("name ~ 'ch*'\n");
  await shows(page.locator('.rows'), /1 match.*chapter/);
  expect(mishaps).toEqual([]);
});

test('hostile names and contents stay text, and browsing loads no cartridge', async () => {
  const v = await mounted({ mount: ['--allow-other'] });
  for (const [name] of HOSTILE_NAMES) writeFileSync(pathIn(v, name), HOSTILE_TEXT);
  await v.sh(`mkdir -m 700 private ann; echo plans > private/secret; echo mine > ann/own; chown -R ${ANN} ann
    mkdir many; (cd many; touch $(seq 1000 1249)); echo first > cold; echo second > cold; varve migrate cold
    varve snapshot create . '<b>bold'`);
  for (const [name] of HOSTILE_NAMES) unlinkSync(pathIn(v, name));
  const { library: before } = await v.status();
  const { page, mishaps, button, link, row, dialog } = await visit(await serving(v, '.'));
  const downloaded = async (cause: Locator) => {
    const [download] = await Promise.all([page.waitForEvent('download'), cause.click()]);
    return readFileSync(await download.path(), 'utf8');
  };

  for (const [index, [name, shown]] of HOSTILE_NAMES.entries()) {
    await page.locator('.row-link').filter({ hasText: shown }).dispatchEvent('click');
    await shows(page.locator('.details h2'), shown);
    await shows(page.locator('.facts'), 'Deleted');
    if (index !== 0 && !name.includes('\xff')) continue;
    await button('View').click();
    await page.reload();
    expect(await dialog.getByLabel('Contents').textContent()).toBe(HOSTILE_TEXT);
    expect(await downloaded(dialog.getByRole('button', { name: 'Download' }))).toBe(HOSTILE_TEXT);
    await page.keyboard.press('Escape');
    await button('Restore…').click();
    await button('Restore').click();
    await dialog.waitFor({ state: 'detached' });
    expect(readFileSync(pathIn(v, name), 'utf8')).toBe(HOSTILE_TEXT);
  }
  expect(await page.locator('main').locator('img, script, b, svg:not(.icon)').count()).toBe(0);

  await row('many').click();
  await button('Next page').click();
  await row('1199').waitFor();
  await page.getByLabel('Jump to name').fill('124');
  await row('1249').waitFor();
  await button('Previous page').click();
  await row('1140').waitFor();
  await link('Search').click();
  await page.getByLabel('Conditions').fill('name = 1234');
  await button('Search').click();
  await page.locator('.row-link').click();
  await shows(page.locator('tr.selected'), '1234');

  await link('Overview').click();
  await shows(page.getByLabel('Protection'), 'the loss of the disk');
  await v.client.call('libraryPause', { paused: true });
  await shows(page.getByLabel('Attention'), /does not survive the loss of the disk.*robot is paused/);
  await v.client.call('libraryPause', { paused: false });
  await shows(page.getByLabel('Pools'), 'main');
  await shows(page.getByLabel('Cartridges'), '1 in use');
  const ground = () => page.evaluate('getComputedStyle(document.documentElement).backgroundColor');
  const light = await ground();
  await page.emulateMedia({ colorScheme: 'dark' });
  expect(await ground()).not.toBe(light);
  await page.getByRole('button', { name: /^Theme/ }).click();
  expect(await ground()).toBe(light);

  await page.setViewportSize({ width: 360, height: 700 });
  await link('Files').click();
  await link('mnt').click();
  await row('cold').click();
  await button('View').click();
  await shows(dialog, 'must come from the archive');
  await button('Close').click();
  expect(await page.evaluate('((main) => main.scrollWidth - main.clientWidth)(document.querySelector("main"))')).toBe(
    0,
  );
  await button('Download').click();
  await shows(dialog, /7 B must come from the archive. It is on cartridge \w+. Reading it takes about/);
  expect((await v.status()).library).toMatchObject({ loads: before.loads, bytes_read: before.bytes_read });
  expect(await downloaded(button('Load and download'))).toBe('second\n');

  await v.unmount();
  await shows(page.getByRole('alert'), 'The store is not mounted');
  await v.mount();
  await until(async () => (await page.getByRole('alert').count()) === 0);

  const ann = await visit(await servingAnn(v));
  await shows(ann.page.getByLabel('Details'), 'many/1249');
  await ann.row('private').click();
  await shows(ann.page.getByRole('alert'), 'You may not list this directory.');
  await shows(ann.page.getByLabel('Details'), 'created');
  expect(await ann.page.content()).not.toContain('secret');
  await ann.link('Overview').click();
  await shows(ann.page.getByRole('main'), /Only root and the owner.*Nothing is running/);
  expect([...mishaps, ...ann.mishaps]).toEqual([]);
});
