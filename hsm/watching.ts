// How a caller follows and stops a long job.
export interface Watching {
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((bytes: number) => void) | undefined;
}
