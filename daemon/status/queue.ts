// Lists the requests that wait for the libraries, and who asked for each.
import { ownUid } from '../../base/own-ids.js';
import { toText } from '../../base/text/names.js';
import type { Device } from '../../hsm/index.js';

export interface AskerRow {
  readonly uid: number;
  /** Each of these is null if it is not known. */
  readonly user: string | null;
  readonly program: string | null;
  readonly pid: number | null;
  /** From the mount's root. */
  readonly path: string | null;
}

/** Its own user, program and path are those of the first who asked, or the daemon's for its own work. */
export interface RequestRow extends AskerRow {
  readonly tape: string;
  readonly kind: 'read' | 'write' | 'other' | 'restore';
  readonly position: number | null;
  readonly waited_seconds: number;
  /** For a restore: how much longer it should take at most. */
  readonly expected_seconds?: number;
  readonly running: boolean;
  /** All who wait for it. */
  readonly askers: readonly AskerRow[];
}

/** A cartridge that a person is asked to put in a drive. */
export interface NeedRow {
  readonly library: string;
  readonly tape: string;
  /** Any blank cartridge will do, and gets that label. */
  readonly blank: boolean;
  readonly message: string;
}

export function needRows(devices: readonly Device[]): NeedRow[] {
  return devices.flatMap(({ library }) =>
    (library.errands?.() ?? []).map(({ label, blank, sentence }) => {
      return { library: library.location, tape: label, blank, message: sentence };
    }),
  );
}

function askersOf({ scheduler }: Device, label: string, position: number | null): AskerRow[] {
  const rows = new Map<string, AskerRow>();
  for (const { askers, segment } of position === null ? [] : scheduler.demandsFor(label, position)) {
    for (const asker of askers) {
      const { uid, program = null, pid = null } = asker;
      const file = asker.fileIn(segment);
      const path = file === undefined ? null : toText(file);
      rows.set(JSON.stringify([uid, pid, program, path]), { uid, user: null, program, pid, path });
    }
  }
  return [...rows.values()];
}

function requestsOf(device: Device): RequestRow[] {
  const { library, scheduler } = device;
  const who = (label: string, position: number | null): AskerRow & Pick<RequestRow, 'askers'> => {
    const askers = askersOf(device, label, position);
    return { ...(askers[0] ?? { uid: ownUid(), user: null, program: null, pid: null, path: null }), askers };
  };
  return [
    ...scheduler.waiting().map(({ label, kind, position = null, waitedSeconds, running }) => {
      return { tape: label, kind, position, waited_seconds: waitedSeconds, running, ...who(label, position) };
    }),
    ...(library.restores?.() ?? []).map(({ label, position, waitedSeconds, expectedSeconds, asked }): RequestRow => {
      const times = { waited_seconds: waitedSeconds, expected_seconds: expectedSeconds };
      return { tape: label, kind: 'restore', position, ...times, running: asked, ...who(label, position) };
    }),
  ];
}

export function listRequests(devices: readonly Device[]): RequestRow[] {
  return devices.flatMap(requestsOf);
}

/** Looking a name up can wait for a directory server, so it is for the command to do, and not for the daemon. */
export async function withUserNames(rows: readonly RequestRow[]): Promise<RequestRow[]> {
  const { findAccount } = await import('../../fs/query/conditions/accounts.js');
  const names = new Map<number, string | undefined>();
  for (const uid of new Set(rows.flatMap((row) => [row, ...row.askers].map((asker) => asker.uid)))) {
    names.set(uid, (await findAccount('passwd', String(uid)).catch(() => undefined))?.name);
  }
  const named = <Row extends AskerRow>(row: Row): Row => ({ ...row, user: names.get(row.uid) ?? null });
  return rows.map((row) => ({ ...named(row), askers: row.askers.map(named) }));
}
