// A value that any part of the page can set, and that redraws those who use it.
import { useLayoutEffect, useState } from 'preact/hooks';

export class Cell<Value> {
  readonly #watchers = new Set<() => void>();

  constructor(public value: Value) {}

  set(value: Value): void {
    if (value === this.value) return;
    this.value = value;
    for (const watcher of this.#watchers) watcher();
  }

  watch(watcher: () => void): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }
}

export function useCell<Value>(cell: Cell<Value>): Value {
  const [, redraw] = useState(0);
  useLayoutEffect(() => cell.watch(() => redraw((count) => count + 1)), [cell]);
  return cell.value;
}
