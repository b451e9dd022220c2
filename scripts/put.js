// Writes one file of the build.
import { Buffer } from 'node:buffer';
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';

/** What has not changed is left alone, and the rest is replaced at once, as a command may be starting from it. */
export function put(path, content) {
  const bytes = Buffer.from(content);
  if (existsSync(path) && readFileSync(path).equals(bytes)) return;
  writeFileSync(`${path}.new`, bytes, { mode: bytes.toString('latin1', 0, 3) === '#!/' ? 0o755 : 0o644 });
  renameSync(`${path}.new`, path);
}
