// The jobs that run, and the requests that wait for a drive.
import type { JSX } from 'preact';
import { formatSize } from '../../../base/text/units.js';
import { Button, Loading, Meter, Problem } from '../parts/controls.js';
import { count, span } from '../parts/format.js';
import { Inert } from '../parts/text.js';
import { ask, refresh, useAnswer } from '../state/calls.js';
import { attempt } from '../state/tasks.js';
import { Card } from './card.js';

const CURRENT_MS = 1500;
const MOST_REQUESTS = 8;

export function Queue({ admin }: { admin: boolean }): JSX.Element {
  const { answer, error } = useAnswer('queue', {}, CURRENT_MS);
  const title = admin ? 'Queue' : 'Your jobs';
  if (!answer)
    return (
      <Card title={title} wide={!admin}>
        {error ? <Problem text={error} /> : <Loading />}
      </Card>
    );
  const { jobs, requests, waiting, needs } = answer;
  return (
    <Card title={title} wide={!admin} aside={waiting > 0 && `${count(waiting, 'request')} for a drive`}>
      {needs.map(({ message }) => (
        <Problem text={message} />
      ))}
      {jobs.length + waiting === 0 && <p class="faint">Nothing is running or waiting.</p>}
      <ul class="items">
        {jobs.map(({ id, action, subject, done_bytes: done, total_bytes: total }) => (
          <li key={id}>
            <div class="line">
              <span class="name">
                <strong>{action}</strong> <Inert text={subject} />
              </span>
              <span class="faint">
                {formatSize(done)} of {formatSize(total)}
              </span>
              <Button
                label={`Cancel job ${id}`}
                icon="close"
                look="bare"
                onClick={() => attempt(ask('cancel', { job: id }).then(refresh))}
              />
            </div>
            <Meter label={`${formatSize(done)} of ${formatSize(total)} done`} parts={{ used: done / (total || 1) }} />
          </li>
        ))}
        {requests
          .slice(0, MOST_REQUESTS)
          .map(({ kind, tape, path, user, uid, program, running, waited_seconds: waited }) => (
            <li class="line">
              <span class="name">
                {kind} {tape}{' '}
                <span class="faint">
                  <Inert text={[path, program, user ?? uid].filter((part) => part !== null).join(' · ')} />
                </span>
              </span>
              <span class="faint">{running ? 'running' : `waiting for ${span(waited)}`}</span>
            </li>
          ))}
      </ul>
      {waiting > MOST_REQUESTS && <p class="faint">And {count(waiting - MOST_REQUESTS, 'more request')}.</p>}
    </Card>
  );
}
