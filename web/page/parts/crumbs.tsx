// The way from the mount's root to a directory.
import type { JSX } from 'preact';
import { splitPath, type Bytes } from '../../../base/text/names.js';
import { hrefOf, inDirectory, opening, utf8, type Route } from '../state/route.js';
import { Name } from './text.js';

export const ROOT_NAME = utf8(opening.mountpoint.split('/').at(-1) || '/');

export function Crumbs({ path, view }: { path: Bytes; view: Route['view'] }): JSX.Element {
  const names = splitPath(path);
  return (
    <nav class="crumbs" aria-label="Directory">
      {[ROOT_NAME, ...names].map((name, depth) => (
        <a
          key={depth}
          href={hrefOf({ ...inDirectory(names.slice(0, depth).join('/')), view })}
          aria-current={depth === names.length ? 'location' : undefined}
          title={depth === 0 ? opening.mountpoint : undefined}
        >
          <Name of={name} />
        </a>
      ))}
    </nav>
  );
}
