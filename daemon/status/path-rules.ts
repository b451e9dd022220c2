// Rules of retention by path that are well formed, but hardly match what their writer meant.
import { fromText, isWithin, splitPath } from '../../base/text/names.js';
import { rulePatterns } from '../../fs/retention/rules.js';
import { resolvePath, type View } from '../../fs/view.js';

/** Without a slash before it, the mount's own path may also be that of a directory in the mount. */
export function misplacedRules(globs: readonly string[], mountpoint: string, view: View): string[] {
  const mount = splitPath(mountpoint).join('/');
  const isMisplaced = (glob: string): boolean =>
    rulePatterns(glob).some((pattern) => isWithin(pattern.base, mount) || isWithin(splitPath(glob).join('/'), mount)) &&
    (glob.startsWith('/') || !resolvePath(view, fromText(mount)));
  return (mount === '' ? [] : globs.filter(isMisplaced)).map(
    (glob) =>
      `The rule for "${glob}" in [[history.paths]] begins with the mount's own path, so it misses the files that it ` +
      `seems to name. Paths start at the top of the mount: leave out "${mountpoint}/", and run \`varve reload\`.`,
  );
}
