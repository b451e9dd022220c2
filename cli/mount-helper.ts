#!/usr/bin/env node
// The entry point of `mount.fuse.varve`, which mount(8) runs for a line of /etc/fstab.
import { mountForSystem } from './fstab.js';

void mountForSystem(process.argv.slice(2)).then((code) => (process.exitCode = code));
