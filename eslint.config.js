import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

// Top to bottom. A layer imports only from itself and from those after it.
const LAYERS = ['cli', 'web', 'simulator', 'migrator', 'daemon', 'fs', 'hsm', 'devices', 'base'];

const layerRules = LAYERS.map((layer, index) => ({
  files: [`${layer}/**/*.{ts,tsx}`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${[...LAYERS.slice(0, index), 'test'].join('|')})/`,
            message: `Imports point down only: ${LAYERS.join(' > ')}.`,
          },
          ...(index < LAYERS.indexOf('hsm')
            ? [{ regex: '^(\\.\\./)+hsm/(?!index\\.js$)', message: 'Use hsm only through hsm/index.ts.' }]
            : []),
          ...(['devices', 'simulator'].includes(layer)
            ? []
            : [
                {
                  regex: '/devices/(robot/(?!presets)|s3/|directory/|objects/)',
                  message: 'Ask for a trait, or use the table in devices/back-ends.ts.',
                },
              ]),
          ...(layer === 'devices' ? [] : [{ regex: '^better-sqlite3$', message: 'Use devices/catalog/catalog.ts.' }]),
        ],
      },
    ],
  },
}));

// Checks that cannot fail. test/support/shell.ts refuses those in shell scripts.
const PARTIAL_MATCH = 'CallExpression[callee.property.name=/^(toMatchObject|objectContaining)$/]';
const IDLE_CHECKS = [
  {
    selector: `${PARTIAL_MATCH} :matches(Property, ArrayExpression) > :matches(Literal[regex], NewExpression[callee.name=RegExp])`,
    message: 'As a plain value a regular expression matches anything. Use expect.stringMatching.',
  },
  { selector: 'ExpressionStatement > CallExpression[callee.name=expect]', message: 'This expectation has no matcher.' },
  {
    selector: 'ExpressionStatement > CallExpression[callee.object.property.name=/^(rejects|resolves)$/]',
    message: 'Await this expectation.',
  },
  {
    selector: 'CallExpression[callee.property.name=toThrow][arguments.length=0][callee.object.property.name!=not]',
    message: 'Any error would do, also a mistake in the test. Name the one that is meant.',
  },
  {
    selector: 'MemberExpression[object.name=/^(test|it|describe)$/][property.name=/^(only|skip|skipIf|runIf|todo)$/]',
    message: 'Every test runs.',
  },
  {
    selector: 'CallExpression[arguments.0.value=/^(ba)?sh$/] > ArrayExpression > Literal[value="-c"]',
    message: 'This shell goes on after a failure. Use `strictly`, or -ec.',
  },
];

export default defineConfig(
  { ignores: ['dist', 'playground', 'bench-results'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: LAYERS.map((layer) => `${layer}/**/*.{ts,tsx}`),
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': ['error', { considerDefaultExhaustiveForUnions: true }],
      // Use base/assert.ts, which names the invariant.
      '@typescript-eslint/no-non-null-assertion': 'error',
      eqeqeq: 'error',
    },
  },
  layerRules,
  {
    files: ['test/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    rules: { '@typescript-eslint/no-floating-promises': 'error', 'no-restricted-syntax': ['error', ...IDLE_CHECKS] },
  },
);
