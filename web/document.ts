// The files of the page. The build puts its script and its styles beside the command.
import { readFileSync } from 'node:fs';
import { html } from 'hono/html';
import type { Bytes } from '../base/text/names.js';

/** What the page is told before its first call. */
export interface Opening {
  readonly mountpoint: string;
  /** The directory in which it opens. */
  readonly path: Bytes;
}

export interface Asset {
  readonly type: string;
  readonly body: string;
}

const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24" fill="none" stroke-width="3.4" stroke-linecap="round">
<path d="M3 6c6-3 12 3 18 0" stroke="#d9a441"/><path d="M3 12c6-3 12 3 18 0" stroke="#4aa39a"/>
<path d="M3 18c6-3 12 3 18 0" stroke="#3b7f98"/></svg>`;

function built(name: string): string {
  return readFileSync(new URL(`../bin/${name}`, import.meta.url), 'utf8');
}

/** By path. They are read once, so that an upgrade meanwhile does not put a new page on this server. */
export async function assetsOf(token: string, opening: Opening): Promise<Map<string, Asset>> {
  const page = await html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>Varve</title>
        <link rel="icon" href="/icon.svg?token=${token}" />
        <link rel="stylesheet" href="/page.css?token=${token}" />
        <script type="module" src="/page.js?token=${token}"></script>
      </head>
      <body data-opening="${JSON.stringify(opening)}">
        <noscript>This page needs JavaScript.</noscript>
      </body>
    </html>`;
  return new Map([
    ['/', { type: 'text/html', body: page.toString() }],
    ['/icon.svg', { type: 'image/svg+xml', body: ICON }],
    ['/page.css', { type: 'text/css', body: built('page.css') }],
    ['/page.js', { type: 'text/javascript', body: built('page.js') }],
  ]);
}
