// Sends varve.toml and rules.toml along with the metadata, so that a rebuild has them.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { FileSystem } from '../../fs/file-system.js';
import type { Service } from '../methods/method.js';
import { storeOf } from '../pools/arrange.js';
import { readTextFile } from '../text-file.js';
import { FILES } from './layout.js';

export function saveSettings(service: Service): void {
  const { journal, lineage } = service.fs.hsm;
  if (journal.readOnly) return;
  lineage.saveSettings({ [FILES.config]: service.settings.lasting });
  const rules = join(storeOf(service), FILES.rules);
  if (existsSync(rules)) lineage.saveSettings({ [FILES.rules]: readTextFile(rules) });
}

/** A store keeps those of these files that it has. Where the archive's differ, they are put beside them. */
export function offerSettings(
  store: string,
  next: FileSystem,
  names: readonly string[] = [FILES.config, FILES.rules],
): string[] {
  return names.flatMap((name) => {
    const [path, theirs] = [join(store, name), next.hsm.lineage.savedSetting(name)];
    if (theirs === undefined || (existsSync(path) && readTextFile(path) === theirs)) return [];
    writeFileSync(`${path}.from-archive`, theirs, { mode: 0o600 });
    return [
      `The archive's ${name} differs from this store's, which stays in use. Compare it with ${path}.from-archive.`,
    ];
  });
}
