// Encrypts and decrypts segments.
import { createCipheriv, createDecipheriv, hkdfSync } from 'node:crypto';

export const TAG_BYTES = 16;
export const KEY_ID_BYTES = 8;

function derive(secret: Buffer, salt: Buffer, purpose: string, length: number): Buffer {
  return Buffer.from(hkdfSync('sha256', secret, salt, purpose, length));
}

/** AES-256-GCM under a key that belongs to one segment, so a counter can serve as the nonce. */
export class SegmentCipher {
  readonly #key: Buffer;

  constructor(key: Buffer) {
    this.#key = key;
  }

  seal(index: number, plain: Buffer, associated?: Buffer): Buffer[] {
    const cipher = createCipheriv('aes-256-gcm', this.#key, nonce(index));
    if (associated) cipher.setAAD(associated);
    const body = cipher.update(plain);
    cipher.final();
    return [body, cipher.getAuthTag()];
  }

  /** Undefined if the bytes were not sealed with this key, index and associated data. */
  open(index: number, sealed: Buffer, associated?: Buffer): Buffer | undefined {
    if (sealed.length < TAG_BYTES) return undefined;
    const cipher = createDecipheriv('aes-256-gcm', this.#key, nonce(index));
    if (associated) cipher.setAAD(associated);
    cipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    const plain = cipher.update(sealed.subarray(0, -TAG_BYTES));
    try {
      cipher.final();
      return plain;
    } catch {
      return undefined;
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
