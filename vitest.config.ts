import { defineConfig } from 'vitest/config';

/** The tests that mount, or that start the built command again and again. */
const ON_A_MOUNT = [
  'test/{cli,install,kernel,mount,operations,space,web}/**/*.test.ts',
  'test/!(s3)/**/mount.test.ts',
  'test/catalog/convert.test.ts',
  'test/daemon/fuzz.test.ts',
];
/** Seeded lives of whole stores. Some replace functions of Node for their whole process. */
const SIMULATIONS = ['test/sim/**/*.test.ts', 'test/catalog/repair.test.ts', 'test/migrator/simulate.test.ts'];
const ON_S3 = ['test/s3/**/*.test.ts'];

// A worker loads the source once for all its files. The limits only end a test that hangs.
const shared = { isolate: false, testTimeout: 180_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    // Twice the cores of a small machine, as tests on mounts often wait.
    maxWorkers: 4,
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: [...SIMULATIONS, ...ON_A_MOUNT, ...ON_S3],
          ...shared,
        },
      },
      { test: { name: 'sim', include: SIMULATIONS, ...shared, isolate: true } },
      { test: { name: 'mount', include: ON_A_MOUNT, ...shared } },
      {
        test: {
          name: 's3',
          include: ON_S3,
          ...shared,
          isolate: true,
          // These mostly wait, for a server or for the pause before another attempt.
          maxWorkers: 4,
          globalSetup: 'test/s3/servers.ts',
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
});
