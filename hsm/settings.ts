// Texts that travel to the archive with the metadata, so that a rebuild has them.
import type { Basis } from './basis.js';
import type { HsmOp } from './ops.js';

export function savedSetting({ options }: Basis, name: string): string | undefined {
  return options.catalog.value<string>('SELECT value FROM settings WHERE name = ?', name);
}

export function saveSetting(hsm: Basis, name: string, value: string): void {
  if (savedSetting(hsm, name) !== value) hsm.journal.commit([['setting', name, value] satisfies HsmOp]);
}
