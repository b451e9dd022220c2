// A program that makes, looks at and deletes small files when it is told to. Several of them are several clients.
import { randomBytes } from 'node:crypto';
import { statSync, unlinkSync, writeFileSync } from 'node:fs';

const data = randomBytes(4096);
const ACTIONS = { create: (path: string) => writeFileSync(path, data), stat: statSync, delete: unlinkSync };

export interface Order {
  action: keyof typeof ACTIONS;
  directory: string;
  files: number;
  passes: number;
}

process.on('message', ({ action, directory, files, passes }: Order) => {
  for (let pass = 0; pass < passes; pass++) {
    for (let index = 0; index < files; index++) ACTIONS[action](`${directory}/f${index}`);
  }
  process.send!('done');
});
