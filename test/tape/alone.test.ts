// A drive alone, where a person is the robot.
import { expect, it } from 'vitest';
import { sleep } from '../../base/clock.js';
import { blankLabels } from '../support/library-contract.js';
import { atSite, MINUTE, type Site } from './site.js';

const ALONE = { alone: true, timed: true };

async function asked({ clock, library }: Site): Promise<string> {
  await sleep(clock, 5 * MINUTE);
  return library
    .errands()
    .map(({ sentence }) => sentence)
    .join('\n');
}

/** Two cartridges are written, and the second is in the drive. */
async function twoWritten(site: Site) {
  const labels = blankLabels(site.library).slice(0, 2);
  for (const [index, label] of labels.entries()) {
    const writing = site.write(label, `text ${index}`);
    await asked(site);
    site.operator.serve(site.library.errands());
    await writing;
  }
  return labels;
}

it('asks for a blank cartridge, says what to write on it, and notices it', () =>
  atSite(ALONE, async (site) => {
    const [label] = blankLabels(site.library);
    const writing = site.write(label, 'one');
    const request = `Write ${label} on a blank cartridge, and put it in the drive DRIVEA0.`;
    expect([await asked(site), site.announced]).toEqual([request, [request]]);
    site.operator.insert(site.room.cartridges[0]);
    await writing;
    expect([site.library.errands(), await site.texts(label)]).toEqual([[], ['one']]);
  }));

it.each(['lto', 'mhvtl', 'tgt'] as const)('ejects each wrong cartridge unharmed, and asks again (%s)', (like) =>
  atSite({ ...ALONE, like }, async (site) => {
    const { room, operator, drive } = site;
    const [first, second] = await twoWritten(site);
    const reading = site.texts(first);
    expect(await asked(site)).toContain(`Put cartridge ${first} in the drive DRIVEA0.`);
    for (const [cartridge, words] of [
      [room.borrow('tar'), 'a tar archive'],
      [room.buy(), 'a blank cartridge'],
      [operator.labelled.get(second)!, `cartridge ${second}, which is not needed`],
    ] as const) {
      cartridge.foreign = true;
      operator.insert(cartridge);
      expect(await asked(site)).toMatch(new RegExp(`^Put cartridge ${first} .* It ejected .*${words}`));
      expect(drive.holdsOn).toBe(false);
    }
    operator.insert(operator.labelled.get(first)!);
    expect(await reading).toEqual(['text 0']);
  }),
);

it('takes neither a written nor a protected cartridge for a blank one', () =>
  atSite(ALONE, async (site) => {
    const { room, operator } = site;
    const [first] = await twoWritten(site);
    const [label] = blankLabels(site.library);
    const writing = site.write(label, 'new');
    const incompatible = Object.assign(room.buy(), { incompatible: true });
    const locked = Object.assign(room.buy(), { writeProtected: true });
    await asked(site);
    for (const cartridge of [operator.labelled.get(first)!, room.borrow('ltfs'), incompatible, locked]) {
      operator.insert(Object.assign(cartridge, { foreign: true }));
      expect(await asked(site)).toMatch(new RegExp(`^Write ${label} .* It ejected`));
    }
    operator.insert(room.buy());
    await writing;
  }));

it('says what to write on a blank cartridge that it has used without asking for it', () =>
  atSite(ALONE, async (site) => {
    const [first, second] = blankLabels(site.library);
    site.operator.insert(site.room.cartridges[0]);
    await sleep(site.clock, MINUTE);
    await site.write(first, 'one');
    site.write(second, 'two').catch(() => {});
    expect(await asked(site)).toContain(first);
  }));

it('flushes a cartridge before it gives it up', () =>
  atSite(ALONE, async (site) => {
    site.attend();
    const [first, second] = blankLabels(site.library);
    const position = await site.stream(first, 'one');
    await site.write(second, 'two');
    await site.library.flush(first, [position]);
    expect(await site.texts(first)).toEqual(['one']);
  }));

it('goes on asking through a reset, and stops when the request is withdrawn', () =>
  atSite(ALONE, async (site) => {
    const [first] = await twoWritten(site);
    const reading = expect(site.texts(first)).rejects.toThrow(`Cartridge ${first} was not put in`);
    await asked(site);
    site.room.reset({ powerLost: true });
    expect(await asked(site)).toContain(first);
    site.library.changer.withdraw(first);
    await reading;
    expect(await asked(site)).toBe('');
  }));

it('on another machine, knows the cartridge in the drive and asks for those that it is told of', () =>
  atSite(ALONE, async (site) => {
    const [first, second] = await twoWritten(site);
    await site.startElsewhere();
    await site.library.changer.introduce!([first]);
    site.attend();
    expect([await site.texts(second), await site.texts(first)]).toEqual([['text 1'], ['text 0']]);
  }));

it("does not take an older copy's label for the cartridge that it knows", () =>
  atSite(ALONE, async (site) => {
    const { room, operator } = site;
    const [first, second] = await twoWritten(site);
    const original = operator.labelled.get(second)!;
    const twin = room.buy().fill(original.objects);
    await site.library.erase(0, second);
    await site.write(second, 'new');
    const reading = site.texts(first);
    await asked(site);
    operator.serve(site.library.errands());
    await reading;
    const writing = site.write(second, 'newer');
    await asked(site);
    operator.insert(Object.assign(twin, { foreign: true }));
    expect(await asked(site)).toContain('not the one it knows');
    operator.insert(original);
    await writing;
    expect(await site.texts(second)).toEqual(['new', 'newer']);
  }));
