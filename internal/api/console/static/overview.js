// The first page: how fast work goes, what waits, and what has just ended.

import { call } from './api.js';
import { batchRows, noBatches } from './batches.js';
import { depthChart, throughputChart } from './charts.js';
import { h } from './dom.js';
import { jobTable } from './jobs.js';
import { card, empty, notice, tile } from './parts.js';
import { pauseButton } from './pauses.js';
import { duration, number, secondsSince, sum } from './words.js';

const spans = {
  '5m': ['5 minutes', '5 seconds'],
  '1h': ['hour', 'minute'],
  '24h': ['24 hours', '24 minutes'],
};

export const overview = {
  title: 'Overview',
  icon: 'pulse',
  scope: 'read',
  filters: ['tenant', 'span'],
  action: pauseButton,
  load: (app) => (app.can('operate') ? call('GET v1/workers') : {}),

  render(app, { workers }) {
    const { periods, open, batches, jobs, waiting } = app.overview;
    periods.at(-1).depth ||= open; // a period that has just begun has no sample yet
    return [
      workers?.length === 0 && notice('bad', { message: 'No worker is running, so jobs wait.', hint: 'start one with: worker run' }),
      waiting && notice('warn', { message: `Jobs are waiting: ${waiting.message}`, hint: waiting.hint }),
      tiles(app),
      h('div.pair', { 'data-key': 'charts' },
        card('Throughput', h('p.legend', h('span.good', 'Succeeded'), h('span.bad', 'Failed'), `per ${spans[app.span][1]}`), throughputChart(periods)),
        card('Queue depth', h('p.legend', h('span.busy', 'Open jobs')), depthChart(periods))),
      h('div.pair', { 'data-key': 'lists' },
        card('Batches', batches && h('a', { href: '#batches' }, 'All batches'), batches ? batchRows(app, batches) : noBatches()),
        card('Latest jobs', jobs && h('a', { href: '#jobs' }, 'All jobs'), jobs ? jobTable(app, jobs)
          : empty('pen', 'No job has ended yet', app.can('submit') && h('a', { href: '#documents' }, 'Sign a first document')))),
    ];
  },
};

function tiles(app) {
  const { periods, open, oldest_seconds: oldest } = app.overview;
  const [succeeded, failed] = [sum(periods.map((p) => p.succeeded)), sum(periods.map((p) => p.failed))];
  const recent = periods.slice(-3);
  const seconds = Math.max(1, secondsSince(recent[0].start));
  return h('div.tiles',
    tile('Succeeded', number(succeeded), `in the last ${spans[app.span][0]}`),
    tile('Failed', number(failed), failed ? `${((100 * failed) / (succeeded + failed)).toPrecision(3) * 1}% of those that ended` : `in the last ${spans[app.span][0]}`, failed ? 'bad' : 'plain'),
    tile('Jobs a minute', number((60 * sum(recent.map((p) => p.succeeded + p.failed))) / seconds), `over the last ${duration(seconds)}`),
    tile('In the queue', number(open), open ? `the oldest for ${duration(oldest)}` : 'nothing is waiting'));
}
