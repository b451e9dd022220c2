// File names as strings of bytes: conversion, safe display, and paths made of them.
import { isUtf8 } from 'node:buffer';

/**
 * A name or path as the kernel has it: bytes, held in a string with one character for each byte (Latin-1). Such
 * strings compare and sort as bytes do, and survive SQLite and JSON unchanged.
 */
export type Bytes = string;

const LONE_BYTE = /([\udc80-\udcff])/u;

/** The inverse of `toText`. */
export function fromText(text: string): Bytes {
  return text
    .split(LONE_BYTE)
    .map((part, index) =>
      index % 2 === 1 ? String.fromCharCode(part.charCodeAt(0) - 0xdc00) : Buffer.from(part).toString('latin1'),
    )
    .join('');
}

export function toBuffer(bytes: Bytes): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** Decodes UTF-8. A byte that is no part of a valid sequence becomes U+DC80 to U+DCFF, as in Python. */
export function toText(bytes: Bytes): string {
  if (!/[\x80-\xff]/.test(bytes)) return bytes;
  const buffer = toBuffer(bytes);
  if (isUtf8(buffer)) return buffer.toString();
  let text = '';
  for (let at = 0; at < buffer.length;) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(buffer.subarray(at, at + count)));
    text += length ? buffer.toString('utf8', at, at + length) : String.fromCharCode(0xdc00 + buffer.readUInt8(at));
    at += length ?? 1;
  }
  return text;
}

/** Text that is safe on a terminal: control characters, direction overrides and stray bytes are spelled out. */
export function escapeText(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) => {
    const code = character.charCodeAt(0);
    const byte = code >= 0xdc80 && code <= 0xdcff ? code - 0xdc00 : code < 0x80 ? code : undefined;
    return byte === undefined ? `\\u${code.toString(16).padStart(4, '0')}` : `\\x${byte.toString(16).padStart(2, '0')}`;
  });
}

/** A name or path for a message. */
export function display(bytes: Bytes): string {
  return escapeText(toText(bytes));
}

/** The names in a path that is relative to the mount's root. */
export function splitPath(path: Bytes): Bytes[] {
  return path.split('/').filter((name) => name !== '' && name !== '.');
}

/** The directory that holds a path, and its name there. For the root both are empty. */
export function splitLast(path: Bytes): [directory: Bytes, name: Bytes] {
  const names = splitPath(path);
  const name = names.pop() ?? '';
  return [names.join('/'), name];
}

export function directoryOf(path: Bytes): Bytes {
  return splitLast(path)[0];
}

export function joinPath(directory: Bytes, name: Bytes): Bytes {
  return directory === '' ? name : name === '' ? directory : `${directory}/${name}`;
}

/** Whether `path` is `ancestor` or lies below it. */
export function isWithin(path: Bytes, ancestor: Bytes): boolean {
  return ancestor === '' || path === ancestor || path.startsWith(`${ancestor}/`);
}
