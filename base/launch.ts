// Runs the bundle in dist/bin from the bytecode that the build left beside it, which saves most of a command's start.
// Only the build writes those caches, so whoever can change one can change the program too.
import { readFileSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { Script } from 'node:vm';
import { crc32 } from 'node:zlib';

type Require = (name: string) => unknown;
type Body = (exports: object, require: Require, module: Module, file: string, directory: string) => void;
interface Module {
  exports: object;
}

const SEAL_BYTES = 4;
const loaded = new Map<string, Module>();
let runtime: string | undefined;

export function cachePathOf(path: string): string {
  return path.replace(/\.js$/, '.cache');
}

/** V8 compares only the length of the source, and runs damaged bytecode, or that of another build of its version. */
function sealOf(source: Buffer, bytecode: Buffer): Buffer {
  runtime ??= `${process.version} ${process.arch} ${statSync(process.execPath).size}`;
  const seal = Buffer.alloc(SEAL_BYTES);
  seal.writeUInt32LE(crc32(bytecode, crc32(source, crc32(runtime))));
  return seal;
}

export function sealed(source: Buffer, bytecode: Buffer): Buffer {
  return Buffer.concat([bytecode, sealOf(source, bytecode)]);
}

/** Undefined if there is none that was made from this source by this Node. The source is then compiled as usual. */
export function bytecodeFor(path: string, source: Buffer): Buffer | undefined {
  try {
    const cache = readFileSync(cachePathOf(path));
    const bytecode = cache.subarray(0, -SEAL_BYTES);
    return sealOf(source, bytecode).equals(cache.subarray(-SEAL_BYTES)) ? bytecode : undefined;
  } catch {
    return undefined;
  }
}

export function compile(path: string, source: Buffer, cachedData?: Buffer): Script {
  const text = `(function (exports, require, module, __filename, __dirname) {${source.toString()}\n})`;
  return new Script(text, { filename: path, cachedData });
}

/** As `require`, for a file of the bundle. */
export function launch(path: string): object {
  let module = loaded.get(path);
  if (module) return module.exports;
  const [directory, source, outside] = [dirname(path), readFileSync(path), createRequire(path)];
  const body = compile(path, source, bytecodeFor(path, source)).runInThisContext() as Body;
  const require: Require = (name) => (name.startsWith('./') ? launch(join(directory, name)) : outside(name));
  loaded.set(path, (module = { exports: {} }));
  try {
    body(module.exports, Object.assign(require, outside), module, path, directory);
  } catch (error) {
    loaded.delete(path);
    throw error;
  }
  return module.exports;
}
