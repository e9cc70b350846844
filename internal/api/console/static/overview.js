// The first page: how fast work goes, what waits, and what has just ended.

import { call } from './api.js';
import { depthChart, throughputChart } from './charts.js';
import { h } from './dom.js';
import { badge, card, empty, meter, notice, table, tile, when } from './parts.js';
import { baseName, capital, count, duration, formatOf, number, secondsSince, sum } from './words.js';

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
        card('Batches', null, batches ? h('ul.rows', batches.map((b) => batch(app, b)))
          : empty('stack', 'No batches yet', 'Submit a folder or a prefix with ', h('code', 'enqueue'), ', and follow it here.')),
        card('Latest jobs', null, jobs ? latest(app, jobs)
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

function batch(app, b) {
  const name = b.label ?? b.id;
  const state = b.done ? (b.cancelled ? 'cancelled' : b.failed && !b.succeeded ? 'failed' : 'done') : b.sealed ? 'running' : 'listing';
  const action = (verb, question, outcome) => app.can('manage') && h('button.link', {
    'data-key': verb,
    'aria-label': `${capital(verb)} ${name}`,
    onclick: () => (!question || confirm(question)) && app.act(() => call(`POST v1/batches/${b.id}/${verb}`).then(() => outcome)),
  }, capital(verb));
  return h('li.batch', { 'data-key': b.id },
    h('p.spread', h('b.clip', { title: name }, name), badge(state)),
    meter(name, b.total, [['good', b.succeeded], ['bad', b.failed], ['plain', b.cancelled]]),
    h('p.spread.small',
      h('span.quiet', `${number(b.total - b.open)} of ${number(b.total)}`, b.failed > 0 && [' · ', h('span.bad', `${number(b.failed)} failed`)],
        app.manyTenants() && b.tenant && ` · ${b.tenant}`, ' · ', when(b.created)),
      b.done ? b.failed + b.cancelled > 0 && action('retry', null, `Queued ${count(b.failed + b.cancelled, 'job')} again.`)
        : action('cancel', `Cancel the waiting jobs of “${name}”?`, 'Cancelled the jobs that had not started.')));
}

const latest = (app, jobs) => table([
  ['Document', 'wide', (job) => [
    h('p.clip', { title: job.source }, baseName(job.source)),
    h('p.clip.quiet.small', [capital(job.operation), job.error?.code ?? formatOf(job), app.manyTenants() && job.tenant].filter(Boolean).join(' · ')),
  ]],
  ['Outcome', null, (job) => badge(job.verdict ?? job.state)],
  ['Ended', 'end quiet small optional', (job) => when(job.updated)],
], jobs);
