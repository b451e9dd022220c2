// Reads the pages of the manual.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './mount.js';

const FENCED = /^```(\w*)\n([^]*?)^```/gm;

export const pageText = (page: string) => readFileSync(join(PROJECT, page), 'utf8');

/** Blanks take the place of code blocks, so that offsets stay. */
export const proseOf = (text: string) => text.replace(FENCED, (block) => ' '.repeat(block.length));

/** Each with the anchor that GitHub gives it. */
export function headingsOf(text: string) {
  return [...proseOf(text).matchAll(/^(#+) (.*)/gm)].map(({ 1: marks, 2: title, index }) => ({
    level: marks.length,
    anchor: title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
    index,
  }));
}

/** The code blocks of `PAGE`, or of the section `PAGE#ANCHOR` and those below it. */
export function blocksOf(place: string) {
  const [page, anchor] = place.split('#');
  const text = pageText(page);
  const headings = headingsOf(text);
  const start = anchor ? headings.find((heading) => heading.anchor === anchor) : headings[0];
  if (!start) throw new Error(`There is no section ${place}.`);
  const end = headings.find(({ level, index }) => index > start.index && level <= start.level);
  return [...text.slice(start.index, end?.index).matchAll(FENCED)].map(([, language, code]) => ({ language, code }));
}
