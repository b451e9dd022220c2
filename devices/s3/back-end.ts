// S3, as a line of the table of back ends.
import { z } from 'zod';
import type { BackEnd } from '../back-end.js';

const settings = { endpoint: z.string().optional(), region: z.string().optional() };

export const s3: BackEnd<typeof settings> = {
  name: 'S3',
  settings,
  holdsManyPools: false,
  directoryOf: () => undefined,
  async open({ location, pool, settings: { endpoint, region }, clock }) {
    // The SDK takes longer to load than all the rest.
    const { S3Library } = await import('./library.js');
    return S3Library.open({ url: location, endpoint, region, pool }, clock);
  },
};
