import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

// Top to bottom. A layer imports only from itself and from those after it.
const LAYERS = ['cli', 'simulator', 'migrator', 'daemon', 'fs', 'hsm', 'devices', 'base'];

const layerRules = LAYERS.map((layer, index) => ({
  files: [`${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${[...LAYERS.slice(0, index), 'test'].join('|')})/`,
            message: `Imports point down only: ${LAYERS.join(' > ')}.`,
          },
          ...(layer === 'devices' ? [] : [{ regex: '^better-sqlite3$', message: 'Use devices/catalog/catalog.ts.' }]),
        ],
      },
    ],
  },
}));

export default defineConfig(
  { ignores: ['dist', 'playground', 'bench-results'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: LAYERS.map((layer) => `${layer}/**/*.ts`),
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      eqeqeq: 'error',
    },
  },
  layerRules,
);
