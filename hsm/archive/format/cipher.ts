// Encrypts and decrypts segments.
import { createCipheriv, createDecipheriv, hkdfSync, type CipherGCM, type DecipherGCM } from 'node:crypto';
import { free } from '../../../base/free.js';

export const TAG_BYTES = 16;
export const KEY_ID_BYTES = 8;
/** Node makes a new buffer for each step. Small ones come from memory that is at hand, which is twice as fast. */
const STEP_BYTES = 64 * 1024;

function derive(secret: Buffer, salt: Buffer, purpose: string, length: number): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, salt, purpose, length));
}

function transform(cipher: CipherGCM | DecipherGCM, from: Buffer, into: Buffer): void {
  for (let at = 0; at < from.length; at += STEP_BYTES) {
    const step = cipher.update(from.subarray(at, at + STEP_BYTES));
    into.set(step, at);
    if (step.length === STEP_BYTES) free(step.buffer);
  }
}

/** AES-256-GCM under a key that belongs to one segment, so a counter can serve as the nonce. */
export class SegmentCipher {
  constructor(readonly key: Uint8Array) {}

  seal(index: number, plain: Buffer, associated?: Buffer): Buffer[] {
    const sealed = Buffer.concat([plain], plain.length + TAG_BYTES);
    this.sealInPlace(index, sealed, associated);
    return [sealed];
  }

  /** `bytes` are the plain ones, and then the room for their tag. */
  sealInPlace(index: number, bytes: Buffer, associated?: Buffer): void {
    const cipher = createCipheriv('aes-256-gcm', this.key, nonce(index));
    if (associated) cipher.setAAD(associated);
    transform(cipher, bytes.subarray(0, -TAG_BYTES), bytes);
    cipher.final();
    bytes.set(cipher.getAuthTag(), bytes.length - TAG_BYTES);
  }

  /** Undefined if the bytes were not sealed with this key, index and associated data. */
  open(index: number, sealed: Buffer, associated?: Buffer): Buffer | undefined {
    const plain = Buffer.allocUnsafe(Math.max(0, sealed.length - TAG_BYTES));
    return this.openInto(index, sealed, plain, associated) ? plain : undefined;
  }

  /** As `open`. It is also false unless the plain bytes fill `into` exactly. */
  openInto(index: number, sealed: Buffer, into: Buffer, associated?: Buffer): boolean {
    if (sealed.length !== into.length + TAG_BYTES) return false;
    const cipher = createDecipheriv('aes-256-gcm', this.key, nonce(index));
    if (associated) cipher.setAAD(associated);
    cipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    transform(cipher, sealed.subarray(0, -TAG_BYTES), into);
    try {
      cipher.final();
      return true;
    } catch {
      return false;
    }
  }
}

function nonce(index: number): Buffer {
  const bytes = Buffer.alloc(12);
  bytes.writeUInt32LE(index);
  return bytes;
}

export class ArchiveKey {
  /** Names the key without giving it away, so that a wrong key can be told from damage. */
  readonly id: string;
  readonly #secret: Buffer;

  constructor(secret: Buffer) {
    this.#secret = secret;
    this.id = derive(secret, Buffer.alloc(0), 'varve key id', KEY_ID_BYTES).toString('hex');
  }

  forSegment(salt: Buffer): SegmentCipher {
    return new SegmentCipher(derive(this.#secret, salt, 'varve segment', 32));
  }
}
