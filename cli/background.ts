// The process that `varve mount --background` leaves running.
import { itemAt } from '../base/assert.js';
import type { DaemonOptions } from '../daemon/daemon.js';
import { serve } from './serve.js';

void serve({ ...(JSON.parse(itemAt(process.argv, 2)) as DaemonOptions), logToFile: true });
