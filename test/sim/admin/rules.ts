// Switches off one of the gate's seven rules, by replacing methods for the whole process. The product has no such switch.
import './site/determinism.js';
import { Page } from '../../../devices/catalog/page.js';
import { Shipper } from '../../../hsm/archive/metadata/shipper.js';
import { Cartridges } from '../../../hsm/archive/cartridges.js';
import { Descent } from '../../../hsm/gate/descent.js';
import { Eraser } from '../../../hsm/gate/eraser.js';
import { Gate } from '../../../hsm/gate/gate.js';
import { Ledger } from '../../../hsm/gate/ledger.js';
import { RecoveryPoint } from '../../../hsm/gate/recovery-point.js';
import { SeenTime } from '../../../hsm/gate/seen-time.js';
import type { Journal } from '../../../hsm/log/journal.js';

type Undo = () => void;

function replace<Owner, Name extends keyof Owner>(owner: Owner, name: Name, method: Owner[Name]): Undo {
  const original = owner[name];
  if (typeof original !== 'function') throw new Error(`There is no method ${String(name)} to replace.`);
  owner[name] = method;
  return () => void (owner[name] = original);
}

function alwaysTrue<Owner>(owner: Owner, name: keyof Owner): Undo {
  const original = Object.getOwnPropertyDescriptor(owner, name);
  if (!original?.get) throw new Error(`There is no getter ${String(name)} to replace.`);
  Object.defineProperty(owner, name, { get: () => true });
  return () => void Object.defineProperty(owner, name, original);
}

interface Rule {
  /** Rule 6 has two parts. */
  readonly number: number;
  readonly name: string;
  /** The mishaps that the rule is there for. A run that has only these finds the harm sooner. */
  readonly mishaps: RegExp;
  /** What the simulator must then say. */
  readonly harm: RegExp;
  readonly switchOff: () => Undo[];
}

export const RULES: readonly Rule[] = [
  {
    number: 1,
    name: 'one line of descent',
    mishaps: /store backed up|old store|clone/,
    harm: /An old store changed/,
    switchOff: () => [
      replace(Descent.prototype, 'protest', () => {}),
      replace(Descent.prototype, 'mayFollow', () => true),
    ],
  },
  {
    number: 2,
    name: 'unknown is not dead',
    mishaps: /another store|clone/,
    harm: /erased by a store that does not know it/,
    switchOff: () => [
      replace(Ledger.prototype, 'doubted', () => []),
      replace(Cartridges.prototype, 'isForeign', () => false),
    ],
  },
  {
    number: 3,
    name: 'the archive stands alone',
    mishaps: /^$/,
    harm: /The archive has lost chunk/,
    switchOff: () => [replace(RecoveryPoint.prototype, 'cover', async () => {})],
  },
  {
    number: 4,
    name: 'erase late',
    mishaps: /^$/,
    harm: /erased before it was needed/,
    switchOff: () => [replace(Eraser.prototype, 'freesAtOnce', () => true)],
  },
  {
    number: 5,
    name: 'one clock reading proves nothing',
    mishaps: /clock/,
    harm: /has pruned .* which nobody gave up/,
    switchOff: () => [
      replace(SeenTime.prototype, 'horizonUs', function (this: unknown, retentionMs) {
        return Math.max(0, (this as { journal: Journal }).journal.settle() - retentionMs * 1000);
      }),
    ],
  },
  {
    number: 6,
    name: 'a checkpoint is read back',
    mishaps: /spoils/,
    harm: /The archive rebuilt .* and now|as archived, but a rebuild|survives the loss/,
    switchOff: () => [replace(Shipper.prototype, 'readBack', async () => {})],
  },
  {
    number: 6,
    name: 'catalog pages are checked',
    mishaps: /bits flipped$/,
    harm: /never existed|refers to a slice that is gone|has lost chunk/,
    switchOff: () => [alwaysTrue(Page.prototype, 'intact'), alwaysTrue(Page.prototype, 'balanced')],
  },
  {
    number: 7,
    name: 'read-only means it',
    mishaps: /read-only/,
    harm: /A read-only mount (changed|took)|nobody gave up|lacks the snapshot/,
    switchOff: () => [replace(Gate.prototype, 'keepReadOnly', () => {})],
  },
];
