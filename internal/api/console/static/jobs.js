// The list of all jobs, and the table in which any page lists jobs.

import { call } from './api.js';
import { h } from './dom.js';
import { isBlank, loadPage, pager } from './paging.js';
import { badge, empty, table, tabs, when } from './parts.js';
import { address } from './place.js';
import { baseName, capital, formatOf } from './words.js';

export const isOpen = (job) => job.state === 'queued' || job.state === 'running';

export const jobLink = (job, text = baseName(job.source)) => h('a', { href: address('job', job.id), title: job.source }, text);

// reason words an error for a place that already names the document.
export const reason = (job, error) => capital(error.message.replace(`${job.source}: `, ''));

export const stateTabs = (app) => tabs('State', app.place, 'state',
  [['', 'All'], ['queued,running', 'Open'], ['succeeded', 'Succeeded'], ['failed', 'Failed'], ['cancelled', 'Cancelled']]);

// changes has the verbs that apply to a job. One that only the log knows can no longer be changed.
export function changes(app, job) {
  if (!app.can('manage') || job.from_log) return [];
  if (job.state === 'failed') return job.dismissed ? ['retry'] : ['retry', 'dismiss'];
  return { queued: ['cancel'], cancelled: ['retry'] }[job.state] ?? [];
}

export function changeButton(app, job, verb, style = 'button') {
  const name = baseName(job.source);
  const outcome = { retry: `Queued ${name} again.`, dismiss: `Dismissed ${name}.`, cancel: `Cancelled ${name}.` }[verb];
  const onclick = () => app.act(() => call(`POST v1/jobs/${job.id}/${verb}`).then(() => outcome));
  return h(style, { 'data-key': verb, 'aria-label': `${capital(verb)} ${name}`, onclick }, capital(verb));
}

export const jobTable = (app, jobs) => table([
  ['Document', 'wide', (job) => [
    h('p.clip', jobLink(job)),
    h('p.clip.quiet.small', [
      capital(job.operation ?? 'job'), job.error?.code ?? formatOf(job), job.reference, app.manyTenants() && job.tenant, job.dismissed && 'dismissed',
    ].filter(Boolean).join(' · ')),
  ]],
  ['Outcome', null, (job) => badge(job.verdict ?? job.state)],
  ['When', 'end quiet small optional', (job) => when(job.updated)],
], jobs, (job) => job.id);

export const pagedJobs = (app, page) => [page.jobs.length > 0 && jobTable(app, page.jobs), pager(app, page)];

// dayRange returns the bounds of a day such as 2026-12-24, in the browser's time zone.
function dayRange(day) {
  const since = new Date(`${day}T00:00`);
  if (Number.isNaN(since.getTime())) return {};
  const until = new Date(since);
  until.setDate(until.getDate() + 1);
  return { since: since.toISOString(), until: until.toISOString() };
}

export const jobs = {
  title: 'Jobs',
  icon: 'list',
  scope: 'read',
  filters: ['tenant'],
  settled: (app) => Boolean(app.place.query.day),

  load(app) {
    const { state, day } = app.place.query;
    return loadPage('jobs', 'v1/jobs', { tenant: app.listed(), state, ...dayRange(day) });
  },

  render(app, page) {
    const { query } = app.place;
    const onsubmit = (event) => {
      event.preventDefault();
      location.hash = address('jobs', '', { ...query, day: document.getElementById('day').value });
    };
    return h('section.card',
      h('header', stateTabs(app),
        h('form.choices', { onsubmit }, h('label.choice', h('span.quiet', 'Day'), h('input', { id: 'day', type: 'date', value: query.day })), h('button', 'Show'))),
      isBlank(page)
        ? empty('list', 'No such jobs', query.day ? 'The audit log has none for that day either.' : 'This list has the recent ones. Choose a day, or search, to look in the audit log too.')
        : pagedJobs(app, page));
  },
};
