// What a drill finds wrong, kept short however much is.
const NAMED = 20;

export class Findings {
  readonly #named = new Set<string>();
  #more = 0;

  add(problem: string): void {
    if (this.#named.size < NAMED) this.#named.add(problem);
    else if (!this.#named.has(problem)) this.#more++;
  }

  list(): string[] {
    return [...this.#named, ...(this.#more > 0 ? [`There are ${this.#more} more problems.`] : [])];
  }
}
