// Failed jobs: grouped by cause, and at #failures/CODE all those of one cause.

import { call } from './api.js';
import { h } from './dom.js';
import { changeButton, changes, jobLink, reason } from './jobs.js';
import { isBlank, loadPage, pager } from './paging.js';
import { card, empty, table, when } from './parts.js';
import { address } from './place.js';
import { capital, count, number, sum, title } from './words.js';

export const failures = {
  title: 'Failures',
  icon: 'warning',
  scope: 'read',
  filters: ['tenant'],

  load(app) {
    if (!app.place.id) return call('GET v1/failures', { tenant: app.tenant });
    return loadPage('failures', 'v1/jobs', { tenant: app.listed(), state: 'failed', dismissed: 'false', code: app.place.id });
  },

  render: (app, data) => (app.place.id ? oneCause(app, app.place.id, data) : allCauses(app, data)),
};

const none = (heading) => h('div.card', empty('shield', heading, 'A job that fails shows here until it is retried or dismissed, or its source is signed.'));

function allCauses(app, { causes, total }) {
  if (causes.length === 0) return none('No failures');
  const grouped = sum(causes.map((c) => c.count));
  const partial = total > grouped && grouped >= 1000; // so a cause may have more jobs than it counts
  return [
    h('p.quiet', `${count(grouped, 'failed job')}, with ${count(causes.length, 'cause')}.`,
      partial && [' These are the newest of ', h('a', { href: address('jobs', '', { state: 'failed' }) }, number(total)), '.']),
    causes.map(({ code, count: n, jobs }) => h('div', { 'data-key': code },
      cause(app, code, jobs, partial ? undefined : n,
        (n > jobs.length || partial) && h('p.more', h('a', { href: address('failures', code) }, partial ? 'See all' : `See all ${number(n)}`))))),
  ];
}

const oneCause = (app, code, page) => [
  h('p', h('a', { href: '#failures' }, 'All causes')),
  isBlank(page) ? none('No failures with this cause') : cause(app, code, page.jobs, undefined, pager(app, page)),
];

// cause shows some of the jobs that failed with a code. n counts them all, if that is known.
function cause(app, code, jobs, n, footer) {
  const hint = jobs[0]?.error.hint;
  const all = n === undefined ? 'all' : `all ${number(n)}`;
  const post = async (verb) => count((await call(`POST v1/failures/${verb}`, { code, tenant: app.tenant })).jobs, 'job');
  const retryAll = () => app.act(async () => `Queued ${await post('retry')} again.`);
  const dismissAll = () => confirm(`Take ${all} failures with the cause “${title(code)}” off the list?`) && app.act(async () => `Dismissed ${await post('dismiss')}.`);
  return card([title(code), n && h('span.badge.bad', number(n)), h('code.quiet.optional', code)],
    app.can('manage') && n !== 1 && h('div.choices', h('button', { onclick: retryAll }, `Retry ${all}`), h('button', { onclick: dismissAll }, `Dismiss ${all}`)),
    hint && h('p.advice', capital(hint)),
    jobs.length > 0 && table([
      ['Document', 'wide', (job) => [h('p.clip', jobLink(job)), h('p.quiet.small', job.reference && `${job.reference} · `, reason(job, job.error))]],
      app.manyTenants() && ['Tenant', 'optional', (job) => job.tenant ?? '—'],
      ['Failed', 'end quiet small optional', (job) => when(job.updated)],
      app.can('manage') && ['Action', 'end', (job) => h('div.verbs', changes(app, job).map((verb) => changeButton(app, job, verb, 'button.link')))],
    ], jobs, (job) => job.id),
    footer);
}
