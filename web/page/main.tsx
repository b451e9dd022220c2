// The frame of the page, and where its script starts.
import { render, type JSX } from 'preact';
import { useEffect } from 'preact/hooks';
import { joinPath, splitLast } from '../../base/text/names.js';
import { Notice, Tasks } from './actions/tasks.js';
import { Details } from './files/details.js';
import { Listing } from './files/listing.js';
import { Timeline } from './files/timeline.js';
import { Viewer } from './files/viewer.js';
import { Overview } from './overview/overview.js';
import { concernsOf, survivesAll } from './overview/verdict.js';
import { Button, Loading, Problem } from './parts/controls.js';
import { ROOT_NAME } from './parts/crumbs.js';
import { count, withLocalTimes } from './parts/format.js';
import { Icon } from './parts/icon.js';
import { useShortcuts } from './parts/keys.js';
import { plainName } from './parts/text.js';
import { Search } from './search.js';
import { outage, useAnswer } from './state/calls.js';
import { useCell } from './state/cell.js';
import { CLOSED, go, hrefOf, route, VIEWS, type Route } from './state/route.js';
import { ThemeSwitch } from './theme.js';

const TITLES = { files: 'Files', search: 'Search', overview: 'Overview' };
const CURRENT_MS = { overview: 2000, elsewhere: 10_000 };

function Files({ here, readOnly }: { here: Route; readOnly: boolean }): JSX.Element {
  const { path, at, file, show, against } = here;
  // Otherwise each part would find the same fault with the instant.
  const { error, isStale } = useAnswer('bearings', at ? { at } : undefined);
  if (at && error && !isStale) {
    return (
      <div class="card padded">
        <Problem text={withLocalTimes(error)} />
        <Button label="Back to now" onClick={() => go({ at: undefined })} />
      </div>
    );
  }
  return (
    <div class="files">
      <Timeline {...here} />
      <Listing {...here} />
      <Details {...here} readOnly={readOnly} />
      {file && show && <Viewer path={joinPath(path, file)} show={show} against={against} />}
    </div>
  );
}

function App(): JSX.Element {
  const here = useCell(route);
  const problem = useCell(outage);
  const { view, path, file } = here;
  const { answer: outlook, error } = useAnswer('outlook', {}, CURRENT_MS.elsewhere);
  const everyMs = view === 'overview' ? CURRENT_MS.overview : CURRENT_MS.elsewhere;
  const status = useAnswer('status', outlook?.admin ? {} : undefined, everyMs);
  const attention = status.answer ? concernsOf(status.answer).length : 0;
  useEffect(() => {
    const subject = view === 'files' ? plainName(file || splitLast(path)[1] || ROOT_NAME) : TITLES[view];
    document.title = `${subject} · Varve`;
  }, [view, path, file]);
  useShortcuts({
    '/': () => {
      go({ view: 'search', ...CLOSED });
      document.getElementById('where')?.focus();
    },
  });
  return (
    <>
      <header class="top">
        <h1>
          <img src={document.querySelector<HTMLLinkElement>('link[rel=icon]')?.href} alt="" width={22} height={22} />
          <span>Varve</span>
        </h1>
        <nav aria-label="Views">
          {VIEWS.map((some) => (
            <a href={hrefOf({ view: some, ...CLOSED })} aria-current={some === view ? 'page' : undefined}>
              {TITLES[some]}
            </a>
          ))}
        </nav>
        {outlook?.readOnly && <span class="tag">read-only</span>}
        {status.answer && !problem && (attention > 0 || survivesAll(status.answer)) && (
          <a class={`health ${attention > 0 ? 'warn' : 'good'}`} href={hrefOf({ view: 'overview', ...CLOSED })}>
            <Icon name={attention > 0 ? 'warning' : 'good'} />
            <span>
              {attention > 0
                ? `${count(attention, 'thing needs', 'things need')} attention`
                : 'Nothing needs attention'}
            </span>
          </a>
        )}
        <ThemeSwitch />
      </header>
      {problem && (
        <div class="outage">
          <Problem text={problem} />
        </div>
      )}
      <main class={problem ? 'stale' : ''}>
        {view === 'files' && <Files here={here} readOnly={outlook?.readOnly ?? false} />}
        {view === 'search' && <Search {...here} />}
        {view === 'overview' &&
          (outlook ? (
            <Overview admin={outlook.admin} asked={status} />
          ) : error ? (
            <Problem text={error} />
          ) : (
            <Loading />
          ))}
      </main>
      <Tasks />
      <Notice />
    </>
  );
}

render(<App />, document.body.appendChild(Object.assign(document.createElement('div'), { id: 'page' })));
