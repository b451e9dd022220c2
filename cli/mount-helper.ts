#!/usr/bin/env node
import { mountForSystem } from './fstab.js';

process.exitCode = await mountForSystem(process.argv.slice(2));
