// The same tests at their full size. They take hours, and are run by hand.
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    name: 'long',
    include: [
      'test/sim/{adoption,faults,history}.test.ts',
      'test/hsm/fuzz.test.ts',
      'test/catalog/repair.test.ts',
      'test/mount/{crash,main-job,rebuild,robot,space}.test.ts',
      'test/{migrator,query,users/leaks}/mount.test.ts',
      'test/adopt/hostile.test.ts',
      'test/purge/model.test.ts',
      'test/tape/{crashes,speed}.test.ts',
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
      VARVE_STREAM_MIB: '1024',
      VARVE_FILES_EACH: '625',
      VARVE_USER_CASES: '10000',
      VARVE_ADOPTION_SEEDS: '100',
      VARVE_PURGE_SEEDS: '100',
      VARVE_TAPE_SEEDS: '500',
      VARVE_TAPE_GB: '100',
      VARVE_SMALL_DISK: 'ext4',
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => name.startsWith('VARVE_'))),
    },
    maxWorkers: 2,
    testTimeout: 0,
    hookTimeout: 120_000,
  },
});
