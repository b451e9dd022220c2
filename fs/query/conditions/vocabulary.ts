// Apart from the engine, so that the command line can list these without loading it.

export const ORDERS = ['path', 'size', 'last_access', 'last_modified', 'space_time'] as const;
export type Order = (typeof ORDERS)[number];

export const GROUPINGS = ['state', 'owner', 'directory'] as const;
export type Grouping = (typeof GROUPINGS)[number];

export const KEY_TYPES = ['number', 'time', 'box', 'set', 'vector'] as const;
export type KeyType = (typeof KEY_TYPES)[number];
