// The same tests at their full size. They take hours, and are run by hand.
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    name: 'long',
    include: [
      'test/sim/{faults,history}.test.ts',
      'test/hsm/fuzz.test.ts',
      'test/catalog/repair.test.ts',
      'test/mount/{crash,main-job,rebuild,robot,space}.test.ts',
      'test/query/mount.test.ts',
      'test/space/{fallocate,full-disks}.test.ts',
    ],
    env: {
      VARVE_SIM_CUTS: '10000',
      VARVE_SIM_HISTORIES: '20',
      VARVE_FUZZ_ROUNDS: '100000',
      VARVE_REPAIR_SEEDS: '30',
      VARVE_KILLS: '100',
      VARVE_WHOLE_TREE: '1',
      VARVE_TINY_FILES: '25600',
      VARVE_PAUSE_SECONDS: '60',
      VARVE_OVERWRITE_MIB: '100',
      VARVE_SCENES: '100000',
      VARVE_SCENE_QUERIES: '1000',
      VARVE_SMALL_DISK: 'ext4',
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => name.startsWith('VARVE_'))),
    },
    maxWorkers: 2,
    testTimeout: 0,
    hookTimeout: 120_000,
  },
});
