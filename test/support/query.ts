// Queries on a store without a mount.
import { find, type FindRequest } from '../../fs/query/find.js';
import { fromText, toText } from '../../base/text/names.js';
import { extentsOf, resolvePath } from '../../fs/view.js';
import type { FileSystemOptions } from '../../fs/file-system.js';
import { makeFileSystem, ROOT } from './file-system.js';

export async function makeQueryable(options: Partial<FileSystemOptions> = {}) {
  const store = await makeFileSystem(options);
  const { fs, vfs, node } = store;
  const tag = (path: string, name: string, value: string | null) =>
    vfs.setXattr(node(fromText(path)), { name, value: value === null ? null : Buffer.from(value) }, ROOT);
  const slicesOf = (path: string) => {
    const { view } = fs.present;
    fs.writes.settle();
    return [...extentsOf(view, resolvePath(view, fromText(path))!)].map(({ slice }) => slice);
  };
  const remove = (path: string) => {
    const names = fromText(path).split('/');
    vfs.remove(node(names.slice(0, -1).join('/')), names.at(-1)!, false, ROOT);
  };
  /** The matching paths, sorted unless the request gives an order. */
  const found = async (where: string, request: Partial<FindRequest> = {}) => {
    const paths: string[] = [];
    for await (const page of find(fs, { path: '', where, ...request })) {
      paths.push(...page.map(({ subject }) => toText(subject.path)));
    }
    return (request.order ?? request.nearest ?? request.similar) ? paths : paths.sort();
  };
  return { ...store, tag, slicesOf, remove, found };
}
