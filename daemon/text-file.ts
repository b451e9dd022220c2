// Files that people edit, on any system and with any editor.
import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { codeOf, messageOf, UsageError } from '../base/errors.js';
import { formatSize } from '../base/text/units.js';

const DEFAULT_LIMIT_BYTES = 2 ** 20;

function utf16Order(bytes: Buffer): 'le' | 'be' | undefined {
  if (bytes.length < 2) return undefined;
  if (bytes.readUInt16LE() === 0xfeff) return 'le';
  if (bytes.readUInt16BE() === 0xfeff) return 'be';
  if (bytes.length % 2 === 1 || (bytes[0] === 0) === (bytes[1] === 0)) return undefined;
  return bytes[1] === 0 ? 'le' : 'be';
}

/** Turns UTF-16 into UTF-8 and drops a byte-order mark. Other bytes stay as they are. */
export function toUtf8(bytes: Buffer, name: string): Buffer {
  const order = utf16Order(bytes);
  if (!order) return bytes.subarray(bytes.toString('latin1', 0, 3) === '\xef\xbb\xbf' ? 3 : 0);
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  const text = (order === 'be' ? units.swap16() : units).toString('utf16le');
  if (bytes.length % 2 === 1 || /[\0\p{Cs}]/u.test(text)) {
    throw new UsageError(`${name} is neither UTF-8 nor whole UTF-16. Save it as UTF-8.`);
  }
  return Buffer.from(text.replace(/^\ufeff/, ''));
}

/** Lines end in `\n`, whatever they ended in. */
export function decodeText(bytes: Buffer, name: string): string {
  const utf8 = toUtf8(bytes, name);
  if (!isUtf8(utf8) || utf8.includes(0)) throw new UsageError(`${name} is not UTF-8 text. Save it as UTF-8.`);
  return utf8.toString().replace(/\r\n?/g, '\n');
}

export function readUserFile(path: string, limitBytes = DEFAULT_LIMIT_BYTES): Buffer {
  try {
    if (statSync(path).size > limitBytes) throw new Error(`it is larger than the limit of ${formatSize(limitBytes)}`);
    return readFileSync(path);
  } catch (error) {
    throw new UsageError(
      `Cannot read ${path}: ${codeOf(error) === 'ENOENT' ? 'it does not exist' : messageOf(error)}.`,
    );
  }
}

export function readTextFile(path: string, limitBytes?: number): string {
  return decodeText(readUserFile(path, limitBytes), path);
}
