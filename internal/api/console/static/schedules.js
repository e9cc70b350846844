// Schedules and archives: how each ran last, and what is due next.

import { call } from './api.js';
import { h } from './dom.js';
import { badge, card, empty, facts, when } from './parts.js';
import { address } from './place.js';
import { capital, day, duration, moment, number, secondsSince } from './words.js';

export const schedules = {
  title: 'Schedules and archives',
  icon: 'calendar',
  scope: 'read',
  filters: ['tenant'],

  async load(app) {
    const answers = await Promise.all(['schedules', 'archives'].map((path) => call(`GET v1/${path}`, { tenant: app.tenant })));
    return Object.assign(...answers);
  },

  render: (app, all) => [
    h('h2', 'Schedules'),
    all.schedules.length > 0 ? h('div.pair', all.schedules.map(schedule))
      : h('div.card', empty('calendar', 'No schedules', 'Add one under ', h('code', 'schedules'), ' in the config.')),
    h('h2.more', 'Archives'),
    all.archives.length > 0 ? h('div.pair', all.archives.map(archive))
      : h('div.card', empty('ledger', 'No archives', 'A prefix shows here for 35 days after ', h('code', 'enqueue archive'), ' or a schedule has run over it.')),
  ],
};

// counted words the counts that are not zero, and marks those that need attention.
function counted(counts, none) {
  const troubles = ['failed', 'changed', 'missing', 'cancelled'];
  const parts = Object.entries(counts).filter(([, n]) => n > 0).map(([name, n]) => h(troubles.includes(name) ? 'span.bad' : 'span', `${number(n)} ${name}`));
  return parts.length > 0 ? parts.map((part, i) => [i > 0 && ' · ', part]) : none;
}

export const archiveCounts = (counts) => counted(counts ?? {}, 'none');

const ahead = (time, words = moment) => [words(time), h('span.quiet', secondsSince(time) < 0 ? ` · in ${duration(-secondsSince(time))}` : ' · due now')];

function scheduleState({ overdue, running, last_run: last }) {
  if (overdue) return 'overdue';
  if (running) return 'running';
  if (!last) return 'waiting';
  return last.failed ? 'failed' : last.cancelled ? 'cancelled' : 'succeeded';
}

function schedule(s) {
  const last = s.last_run;
  return card([h('span.clip', s.name), badge(scheduleState(s))], h('code.quiet', `${s.cron} (${s.zone ?? 'UTC'})`), facts({
    [capital(s.operation)]: s.source,
    To: s.to,
    Tenant: s.tenant,
    Running: s.running?.map((id) => h('p', h('a', { href: address('batch', id) }, h('code', id)))),
    'Last run': last ? h('a', { href: address('batch', last.batch), 'aria-label': `Last run of ${s.name}` }, moment(last.ended)) : 'none has ended yet',
    Jobs: last && counted({ succeeded: last.succeeded, failed: last.failed, cancelled: last.cancelled }, 'nothing was new'),
    'Last success': last?.failed > 0 && (s.last_success ? when(s.last_success) : 'none'),
    'Next run': s.next_run ? ahead(s.next_run) : h('span.warn', 'unknown, since no worker reports on it'),
  }));
}

function archive(a) {
  const due = a.renewal_due && secondsSince(a.renewal_due) >= 0;
  return card([h('span.clip', { title: a.source }, a.source), due && badge('renewal due')], null, facts({
    Records: a.destination,
    Tenant: a.tenant,
    'Last run': a.job ? h('a', { href: address('job', a.job), 'aria-label': `Last run over ${a.source}` }, moment(a.last_run)) : moment(a.last_run),
    Objects: archiveCounts(a.counts),
    'Next run': a.schedule ? [a.next_run ? ahead(a.next_run) : 'unknown', h('span.quiet', ` · ${a.schedule}`)] : h('span.warn', 'no schedule runs it, so nothing renews it'),
    'First renewal': a.renewal_due && ahead(a.renewal_due, day),
  }));
}
