// Apart from the settings, so that the command line can check a name without loading every back end.
export const POOL_NAME = /^[A-Za-z0-9][\w-]{0,31}$/;
