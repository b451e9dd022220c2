// `npm run typecheck` and `npm run lint` in one process, so that each type is worked out once and not three times.
import console from 'node:console';
import { dirname, resolve } from 'node:path';
import process from 'node:process';
import { ESLint } from 'eslint';
import ts from 'typescript';

/** The program of a tsconfig.json, and what is wrong in the files that it names. Those that they import have their own. */
function check(path) {
  const host = { ...ts.sys, onUnRecoverableConfigFileDiagnostic: (fault) => report([fault]) };
  const config = ts.getParsedCommandLineOfConfigFile(resolve(path), { noEmit: true }, host);
  const program = ts.createProgram(config.fileNames, config.options);
  const files = config.fileNames.map((name) => program.getSourceFile(name));
  report([
    ...ts.getConfigFileParsingDiagnostics(config),
    ...program.getOptionsDiagnostics(),
    ...program.getGlobalDiagnostics(),
    ...program.getSyntacticDiagnostics(),
    ...files.flatMap((file) => program.getSemanticDiagnostics(file)),
  ]);
  console.log(`Checked the types of ${files.length} files in ${dirname(path)}/.`);
  return program;
}

function report(faults) {
  if (faults.length === 0) return;
  const host = { getCanonicalFileName: (name) => name, getCurrentDirectory: process.cwd, getNewLine: () => '\n' };
  console.error(ts.formatDiagnostics(faults, host));
  process.exitCode = 1;
}

// A file is linted with the first program that has it, so the source keeps its stricter options.
const programs = ['tsconfig.json', 'web/page/tsconfig.json', 'test/tsconfig.json'].map(check);
const eslint = new ESLint({
  overrideConfig: {
    files: ['**/*.{ts,tsx}'],
    ignores: ['*.ts'],
    languageOptions: { parserOptions: { projectService: false, programs } },
  },
});
const results = await eslint.lintFiles('.');
console.log((await eslint.loadFormatter()).format(results) || `Linted ${results.length} files.`);
if (results.some(({ errorCount }) => errorCount > 0)) process.exitCode = 1;
