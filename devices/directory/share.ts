// A real directory, as the daemon sees it: through its porter, and with its failures put into words.
import type { Clock } from '../../base/clock.js';
import { Errno, NewerFormat } from '../../base/errors.js';
import { formatDuration } from '../../base/text/units.js';
import { AbsentLibrary, closedError } from '../library-errors.js';
import { LibraryError } from '../library.js';
import { BLOCKS } from '../objects/keys.js';
import type { Entry } from '../objects/objects.js';
import { isFullDisk } from '../volume/volume.js';
import type { Share } from './library.js';
import type { Absence, Acceptance, Answer, Errand, Site } from './messages.js';
import { NoAnswer, PATIENCE, PorterLink, type Patience, type Reply } from './porter-link.js';
import { MARKER, MARKER_VERSION } from './site.js';

export interface ShareOptions {
  readonly location: string;
  readonly path: string;
  readonly accepts: Acceptance;
  readonly patience?: Partial<Patience>;
}

const WITHOUT_MIRROR = 'To go on without a mirror, use `varve library export --pool NAME --as-is`.';
const MOUNT_IT = 'Mount its disk or share.';
const MOUNT_OR_MAKE = `${MOUNT_IT} To make a new library there, use \`varve pool add\`.`;

function absentError(location: string, absence: Exclude<Absence, { kind: 'newer' }>): AbsentLibrary {
  switch (absence.kind) {
    case 'nothing':
      return new AbsentLibrary(`The library ${location} does not exist.`, MOUNT_OR_MAKE, true);
    case 'empty':
      return new AbsentLibrary(`The library ${location} is an empty directory.`, MOUNT_OR_MAKE, true);
    case 'robot':
      return new AbsentLibrary(`${location} holds a simulated robot.`, 'Name that without file://.');
    case 'other files':
      return new AbsentLibrary(
        `${location} holds other files, and no library.`,
        'Mount its disk or share, or name the right place. A new library needs an empty directory.',
      );
    case 'other pool':
      return new AbsentLibrary(
        `${location} holds ${absence.pool === undefined ? 'another pool' : `a pool named ${absence.pool}`}.`,
        'Mount the right disk.',
      );
    case 'unreadable':
      return new AbsentLibrary(
        `The library ${location} cannot be read: ${absence.cause}.`,
        absence.cause.startsWith('EACCES') ? 'The user who runs Varve must own it.' : MOUNT_IT,
      );
  }
}

function errorOf(location: string, errand: Errand, { code = '', message }: NonNullable<Answer['error']>): Error {
  const what = 'key' in errand ? `${location}/${errand.key}` : location;
  if (isFullDisk(Object.assign(new Error(), { code }))) {
    const advice = 'Free some space on it, or add a pool with `varve pool add`. Archiving goes on once there is room.';
    return new Errno('ENOSPC', `The disk under ${location} is full (${message}). ${advice}`);
  }
  const verb = errand.kind === 'get' || errand.kind === 'list' ? 'read' : 'write';
  const damaged = errand.kind === 'get' && errand.key.startsWith(BLOCKS) && ['EIO', 'ELOOP', 'EBADMSG'].includes(code);
  const fault = damaged ? 'bad-block' : ['EROFS', 'EACCES', 'EPERM'].includes(code) ? 'refused' : 'unreachable';
  const wayOut = verb === 'write' && fault === 'refused' ? ` Make it writable. ${WITHOUT_MIRROR}` : '';
  return new LibraryError(fault, `Cannot ${verb} ${what}: ${message}.${wayOut}`);
}

export class RealShare implements Share {
  readonly location: string;
  readonly #link: PorterLink;
  #site: Site | undefined;
  #absence: AbsentLibrary | undefined;
  #closed = false;

  /** It touches nothing until it is asked for something. */
  constructor(options: ShareOptions, clock: Clock) {
    const { location } = options;
    this.location = location;
    this.#link = new PorterLink(options, clock, { ...PATIENCE, ...options.patience });
    this.#absence = new AbsentLibrary(`The library ${location} has not been read yet.`, 'It will be within seconds.');
  }

  get service(): string {
    return this.#site ? `device ${this.#site.device}` : this.location;
  }

  get poolName(): string | undefined {
    return this.#site?.pool;
  }

  absence(): AbsentLibrary | undefined {
    const { silentMs } = this.#link;
    if (silentMs === undefined) return this.#absence;
    const finding = `The library ${this.location} has not answered for ${formatDuration(silentMs)}.`;
    return new AbsentLibrary(finding, 'See to its server or its cable.');
  }

  isReadOnly(): boolean {
    return this.#site?.readOnly ?? false;
  }

  freeBytes(): number {
    return this.#site?.freeBytes ?? Number.MAX_SAFE_INTEGER;
  }

  async establish(pool: string): Promise<void> {
    await this.#ask({ kind: 'establish', pool });
  }

  async list(folder: string, { stem = '', after = '' } = {}): Promise<Entry[]> {
    const [{ result }] = await this.#ask({ kind: 'list', folder, stem, after });
    return result as Entry[];
  }

  async get(key: string, maxBytes?: number): Promise<Buffer | undefined> {
    const [{ result }, parts] = await this.#ask({ kind: 'get', key, maxBytes });
    if (!result) return undefined;
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }

  async create(key: string, parts: readonly Buffer[]): Promise<boolean> {
    const [{ result }] = await this.#ask({ kind: 'create', key }, parts);
    return result === true;
  }

  async remove(key: string, guard?: () => Promise<void>): Promise<void> {
    await guard?.();
    await this.#ask({ kind: 'remove', key });
  }

  close(): void {
    this.#closed = true;
    this.#link.drop(closedError(this.location));
  }

  async #ask(errand: Errand, parts?: readonly Buffer[]): Promise<Reply> {
    if (this.#closed) throw closedError(this.location);
    const reply = await this.#link.ask(errand, parts).catch((error: unknown) => {
      if (!(error instanceof NoAnswer)) throw error;
      const finding = `The library ${this.location} cannot be read: ${error.message}.`;
      throw (this.#absence = new AbsentLibrary(finding, 'See to its server or its cable.'));
    });
    const [{ site, absence, error }] = reply;
    if (absence?.kind === 'newer') throw new NewerFormat(`${this.location}/${MARKER}`, absence.version, MARKER_VERSION);
    if (absence) throw (this.#absence = absentError(this.location, absence));
    if (site) [this.#site, this.#absence] = [site, undefined];
    if (error) throw errorOf(this.location, errand, error);
    return reply;
  }
}
