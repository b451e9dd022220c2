import { defineConfig } from 'vitest/config';

const limits = { testTimeout: 180_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      { test: { name: 'main', include: ['test/**/*.test.ts'], exclude: ['test/s3/**'], ...limits } },
      { test: { name: 's3', include: ['test/s3/**/*.test.ts'], ...limits } },
    ],
  },
});
