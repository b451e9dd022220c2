// Sends varve.toml and rules.toml along with the metadata, so that a rebuild has them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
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
