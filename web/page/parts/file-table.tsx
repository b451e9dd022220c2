// The table in which a directory and a search list their files.
import type { ComponentChildren, JSX } from 'preact';
import { moveAmongRows } from './keys.js';

/** `first` is the heading cell of the names. */
export function FileTable({ first, children }: { first: JSX.Element; children: ComponentChildren }): JSX.Element {
  return (
    <table class="rows" onKeyDown={moveAmongRows}>
      <thead>
        <tr>
          {first}
          <th class="number">Size</th>
          <th class="time">Modified</th>
          <th class="where">Where</th>
        </tr>
      </thead>
      <tbody>{children}</tbody>
    </table>
  );
}
