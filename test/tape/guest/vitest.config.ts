// The tests that need a kernel with a SCSI layer. Under software emulation they take many minutes, and are run by hand.
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    name: 'tape',
    include: ['test/tape/guest/*.guest.ts'],
    maxWorkers: 1,
    reporters: 'verbose',
    // Each script in the guest has a limit of its own.
    testTimeout: 0,
    hookTimeout: 0,
  },
});
