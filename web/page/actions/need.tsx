// Says what it takes to get data from the archive, before anything is loaded.
import type { JSX } from 'preact';
import { formatSize } from '../../../base/text/units.js';
import type { Plan } from '../../reading.js';
import { Problem, Warning } from '../parts/controls.js';
import { count, listed, span } from '../parts/format.js';
import { Icon } from '../parts/icon.js';
import { useAnswer } from '../state/calls.js';

const CURRENT_MS = 3000;

export type Need = Pick<Plan, 'archivedBytes' | 'tapes' | 'away' | 'seconds' | 'charges' | 'lost'>;

export function canBeRead(needs: readonly Need[]): boolean {
  return needs.every(({ away }) => away.length === 0);
}

export function ArchiveNeed({ needs }: { needs: readonly Need[] }): JSX.Element {
  const { answer: outlook } = useAnswer('outlook', {}, CURRENT_MS);
  const sum = (amount: (need: Need) => number): number => needs.reduce((total, need) => total + amount(need), 0);
  const labels = (of: 'tapes' | 'away'): string[] => [...new Set(needs.flatMap((need) => need[of]))];
  const named = (all: string[]): string => `${all.length === 1 ? 'cartridge' : 'cartridges'} ${listed(all)}`;
  const [tapes, away, restores] = [labels('tapes'), labels('away'), sum(({ charges }) => charges?.restores ?? 0)];
  return (
    <>
      <p class="callout warn">
        <Icon name="tape" />
        <span>
          <strong>{formatSize(sum((need) => need.archivedBytes))} must come from the archive.</strong>{' '}
          {tapes.length > 0 && `It is on ${named(tapes)}. `}
          {tapes.length > 0 &&
            away.length === 0 &&
            `Reading it takes about ${span(sum((need) => need.seconds))} once a drive is free. `}
          {restores > 0 &&
            `It needs up to ${count(restores, 'restore')} from cold storage, for which the provider charges.`}
        </span>
      </p>
      {outlook?.paused && (
        <Warning>
          The robot is paused. No cartridge is loaded until you run <code>varve library resume</code>.
        </Warning>
      )}
      {away.length > 0 && (
        <Problem
          text={`It cannot be read while ${named(away)} ${away.length === 1 ? 'is' : 'are'} away. The admin brings a cartridge back with \`varve library import\`.`}
        />
      )}
      {needs.some(({ lost }) => lost) && (
        <Problem text="Some of it has no good copy, so reading it will probably fail." />
      )}
    </>
  );
}
