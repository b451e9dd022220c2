// One titled part of the overview.
import type { ComponentChildren, JSX } from 'preact';

interface CardProps {
  readonly title: string;
  readonly aside?: ComponentChildren;
  readonly wide?: boolean;
  readonly children: ComponentChildren;
}

export function Card({ title, aside, wide, children }: CardProps): JSX.Element {
  return (
    <section class={`card panel ${wide ? 'wide' : ''}`} aria-label={title}>
      <header>
        <h2>{title}</h2>
        <span class="faint">{aside}</span>
      </header>
      {children}
    </section>
  );
}
