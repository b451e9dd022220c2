// The user and group that this process runs as. Node's types allow for systems that have neither.
import { must } from './assert.js';

export function ownUid(): number {
  return must(process.getuid?.(), 'Linux has user ids');
}

export function ownGid(): number {
  return must(process.getgid?.(), 'Linux has group ids');
}
