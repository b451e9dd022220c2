// Watches the signals of many requests at little cost.

/** One listener for each signal, however many requests share it. */
export class AbortWatch {
  readonly #groups = new Map<AbortSignal, { readonly actions: Set<() => void>; readonly listener: () => void }>();

  /** Returns the function that ends the watch. */
  watch(signal: AbortSignal, action: () => void): () => void {
    let group = this.#groups.get(signal);
    if (!group) {
      const actions = new Set<() => void>();
      group = { actions, listener: () => actions.forEach((each) => each()) };
      this.#groups.set(signal, group);
      signal.addEventListener('abort', group.listener);
    }
    const { actions, listener } = group;
    actions.add(action);
    return () => {
      if (!actions.delete(action) || actions.size > 0) return;
      this.#groups.delete(signal);
      signal.removeEventListener('abort', listener);
    };
  }
}
