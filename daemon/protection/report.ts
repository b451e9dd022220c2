// Puts an assessment into the fields and sentences of `varve status`.
import { display } from '../../base/text/names.js';
import { formatTime } from '../../base/text/times.js';
import { formatSize } from '../../base/text/units.js';
import type { FileSystem } from '../../fs/file-system.js';
import { SURVIVES_NOTHING, type Hsm, type Survival } from '../../hsm/index.js';
import { assessorOf, type Assessment } from './assessor.js';

export interface ProtectionStatus {
  readonly summary: string;
  readonly survives_disk_loss: boolean;
  readonly survives_cartridge_loss: boolean;
  readonly survives_library_loss: boolean;
  readonly under_copied_bytes: number;
  readonly lost_files: number;
  /** What lies only in the archives of other stores, from which it was adopted. */
  readonly adopted_bytes: number;
  readonly wanted_cartridges: readonly string[];
  /** When `verify` last read every cartridge in the libraries, and when a drill last passed. */
  readonly last_verified: string | null;
  readonly last_drill: string | null;
  /** Whether a drill has failed since. */
  readonly drill_failed: boolean;
}

const NAMED_CARTRIDGES = 12;

function listed(words: readonly string[], conjunction: string): string {
  return [words.slice(0, -1).join(', '), ...words.slice(-1)].filter(Boolean).join(` ${conjunction} `);
}

function named(labels: readonly string[]): string {
  const more = labels.length - NAMED_CARTRIDGES;
  const words = more > 0 ? [...labels.slice(0, NAMED_CARTRIDGES), `${more} more`] : labels;
  return `${labels.length === 1 ? 'cartridge' : 'cartridges'} ${listed(words, 'and')}`;
}

/** Why nothing can be promised, whatever the catalog says of the copies. */
function doubtOf({ archive, libraries, gate }: Hsm, survival: Survival | undefined): string | undefined {
  if (gate.behind) return 'The archive has gone on without this store, so no loss is known to be survived.';
  if (archive.throughUs === 0) return 'Nothing is archived yet, so the loss of the disk would lose everything.';
  if (libraries.absences().length > 0 && survival?.whole)
    return 'A library is absent, so no loss is known to be survived.';
  if (!survival) return 'The copies are still being counted, so no loss is known to be survived.';
  if (survival.whole) return undefined;
  return libraries.labelsInUse().some((label) => !libraries.find(label) && !libraries.isMissing(label))
    ? 'A library has not answered, so no loss is known to be survived.'
    : 'The archive lacks some data or metadata already, so the store survives no loss whole.';
}

function summaryOf({ survives, disks }: Survival, ownSpace: boolean): string {
  const losses = [
    ["the store's disk", survives.disk],
    ['any one cartridge', survives.cartridge],
    ['a whole library', survives.library],
  ] as const;
  const those = (survived: boolean): string =>
    listed(
      losses.flatMap(([what, is]) => (is === survived ? [what] : [])),
      'or',
    );
  const why = disks.size === 1 ? `: one ${ownSpace ? 'library' : 'disk'} holds every copy` : '';
  if (!those(true)) return `What is archived does not survive the loss of ${those(false)}${why}.`;
  return `What is archived survives the loss of ${those(true)}${those(false) && `, but not of ${those(false)}`}${why}.`;
}

export function protectionOf(
  { hsm }: FileSystem,
  { survival, shortage, loss, keyProblem }: Assessment,
): ProtectionStatus {
  const { copies } = hsm;
  const adoptedBytes = [...(shortage?.adopted.values() ?? [])].reduce((sum, bytes) => sum + bytes, 0);
  const doubt = keyProblem
    ? "The key file lacks the archive's key, so no loss is known to be survived."
    : adoptedBytes > 0
      ? 'Some adopted data lies only in the archive that it came from, so no loss is known to be survived.'
      : doubtOf(hsm, survival);
  const survives = survival && !doubt ? survival.survives : SURVIVES_NOTHING;
  const ownSpace = hsm.libraries.all().every(({ device }) => device.library.traits.space === 'own');
  const time = (timeUs: number): string | null => (timeUs > 0 ? formatTime(timeUs) : null);
  return {
    summary: survival && !doubt ? summaryOf(survival, ownSpace) : (doubt ?? ''),
    survives_disk_loss: survives.disk,
    survives_cartridge_loss: survives.cartridge,
    survives_library_loss: survives.library,
    under_copied_bytes: shortage?.bytes ?? 0,
    lost_files: loss?.files ?? 0,
    adopted_bytes: adoptedBytes,
    wanted_cartridges: copies.wantedCartridges(),
    last_verified: time(copies.timeOf('verified')),
    last_drill: time(copies.timeOf('drillPassed')),
    drill_failed: copies.timeOf('drillFailed') > 0,
  };
}

function lossProblems({ shortage, loss }: Assessment, mnt: string): string[] {
  if (!shortage) return [];
  if (!loss) return ['Some data has no good copy in the archive. Its files are being counted.'];
  const find =
    shortage.lastHolders.length > 0 ? `Put back ${named(shortage.lastHolders)}, and nothing is lost. Otherwise ` : '';
  const prune = `\`varve prune ${mnt} --before now\`, which forgets all history outside snapshots`;
  if (loss.files > 0) {
    const more = loss.files - loss.paths.length;
    const paths = listed([...loss.paths.map(display), ...(more > 0 ? [`${more} more`] : [])], 'and');
    return [
      `Lost files, with data that has no good copy: ${paths}. \`varve state ${mnt}\` shows them as lost. ` +
        `${find}${find ? 'r' : 'R'}eplace or delete them; this line goes once their history is pruned too.`,
    ];
  }
  if (loss.historyBytes === 0) return [];
  return [
    `${formatSize(loss.historyBytes)} of history is lost, though no present file is. ${find}${find ? 't' : 'T'}his line ` +
      `goes when that history expires, or after ${prune}. Delete any snapshot that holds it.`,
  ];
}

function shortageProblems(fs: FileSystem, { shortage, loss }: Assessment): string[] {
  const { journal, copies } = fs.hsm;
  const lostBytes = loss?.archivedBytes ?? 0;
  const cause = assessorOf(fs).causes.mending;
  const step = journal.readOnly
    ? 'They cannot be made again while the store is read-only.'
    : cause
      ? `They could not be made again, and it will be tried later: ${cause}`
      : 'They are being made again; `varve queue` shows the job.';
  if (!shortage || shortage.bytes <= lostBytes) {
    const why = cause ? `: ${cause}` : '. A mount that can write sees to that unasked.';
    return copies.undescribed ? [`The archive's metadata does not list some new copies yet${why}`] : [];
  }
  const why = shortage.missing.length > 0 ? `, for want of the missing ${named(shortage.missing)}` : '';
  return [`Copies are lacking for ${formatSize(shortage.bytes - lostBytes)} of the archive${why}. ${step}`];
}

function adoptedProblems({ pools }: Hsm, { shortage }: Assessment, mnt: string): string[] {
  const absenceOf = (pool: string): string => {
    const absence = pools.sourceAbsence(pool);
    return absence ? ` ${absence}` : '';
  };
  return [...(shortage?.adopted ?? [])].map(
    ([pool, bytes]) =>
      `${formatSize(bytes)} of adopted data lies only in the archive of pool ${pool}, which is still needed and must not ` +
      `be repacked. \`varve pool remove ${mnt} ${pool}\` copies the data in, and ends that.${absenceOf(pool)}`,
  );
}

function setProblems({ pools }: Hsm, mnt: string): string[] {
  return pools
    .away()
    .flatMap(({ pool, refusal }) =>
      refusal
        ? `Pool ${pool} was not taken back. ${refusal} This line goes with \`varve pool remove ${mnt} ${pool}\`.`
        : [],
    );
}

function wantedProblems({ libraries, copies, pools }: Hsm, mnt: string): string[] {
  const needed = copies.wantedCartridges();
  const sets = pools
    .away()
    .filter(({ labels }) =>
      needed.some((label) => labels.includes(label) && !libraries.find(label)?.device.library.changer),
    );
  const wanted = needed.filter((label) => !sets.some(({ labels }) => labels.includes(label)));
  const missing = wanted.filter((label) => libraries.isMissing(label));
  const exported = wanted.filter((label) => !missing.includes(label));
  const need = (labels: readonly string[]): string => `A read or a job needed the ${named(labels)}`;
  return [
    ...sets.map(
      ({ pool }) =>
        `A read or a job needed pool ${pool}, which is off site. Bring it back, and run \`varve library import ${mnt} --pool ${pool}\`.`,
    ),
    exported.length > 0 && `${need(exported)}. Run \`varve library import ${mnt} ${exported.join(' ')}\`.`,
    missing.length > 0 &&
      `${need(missing)}. Put what is missing back in its library, or name that library in varve.toml again.`,
  ].filter((line) => line !== false);
}

function cartridgeProblems({ gate, copies }: Hsm, mnt: string): string[] {
  const [impaired, doubted] = [copies.impairedCartridges(), gate.doubted()];
  return [
    impaired.length > 0 &&
      `Some of what was written to the ${named(impaired)} is gone or damaged. Put back a newer copy of the library ` +
        'if there is one. Otherwise a mount that can write makes the copies again.',
    doubted.length > 0 &&
      `This store cannot account for some blocks on the ${named(doubted)}, and will not erase them. They may be the ` +
        'only copy of something, which `varve rebuild` into a new directory may show. To give them up, run ' +
        `\`varve repack ${mnt} ${doubted.slice(0, NAMED_CARTRIDGES).join(' ')} --discard-unknown\`.`,
  ].filter((line) => line !== false);
}

function drillProblems(fs: FileSystem, mnt: string): string[] {
  const failedUs = fs.hsm.copies.timeOf('drillFailed');
  const { drill: cause = '' } = assessorOf(fs).causes;
  if (failedUs === 0) return [];
  return [
    `The drill at ${formatTime(failedUs)} failed. ${cause && `${cause} `}This line goes when \`varve drill ${mnt}\` passes.`,
  ];
}

/** What needs attention, most urgent first. A follower's archive is its writer's to look after. */
export function protectionProblems(fs: FileSystem, assessment: Assessment, mnt: string): string[] {
  // What a store that is behind takes for lost may only have been moved.
  if (fs.hsm.gate.behind) return [];
  const copies = fs.options.replica
    ? []
    : [
        ...lossProblems(assessment, mnt),
        ...shortageProblems(fs, assessment),
        ...adoptedProblems(fs.hsm, assessment, mnt),
        ...setProblems(fs.hsm, mnt),
        ...cartridgeProblems(fs.hsm, mnt),
      ];
  return [...copies, ...wantedProblems(fs.hsm, mnt), ...drillProblems(fs, mnt)];
}
