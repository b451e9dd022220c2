// How the server says no.
import type { ContentfulStatusCode } from 'hono/utils/http-status';

export class Refusal extends Error {
  constructor(
    readonly status: ContentfulStatusCode,
    message: string,
  ) {
    super(message);
  }
}
