// Failed jobs, grouped by cause.

import { call } from './api.js';
import { h } from './dom.js';
import { card, empty, table, when } from './parts.js';
import { baseName, capital, count, number, sum, title } from './words.js';

export const failures = {
  title: 'Failures',
  icon: 'warning',
  scope: 'read',
  filters: ['tenant'],
  load: (app) => call('GET v1/failures', { tenant: app.tenant }),

  render(app, { causes }) {
    if (causes.length === 0) return h('div.card', empty('shield', 'No failures', 'A job that fails shows here with its cause, until it is retried.'));
    const grouped = sum(causes.map((c) => c.count));
    return [
      h('p.quiet', `${count(grouped, 'failed job')}, with ${count(causes.length, 'cause')}.`,
        app.overview.failed > grouped && grouped >= 1000 && ` These are the newest of ${number(app.overview.failed)}.`),
      causes.map((c) => h('div', { 'data-key': c.code }, cause(app, c))),
    ];
  },
};

function cause(app, { code, count: n, jobs }) {
  const { hint } = jobs[0].error;
  const retryAll = () => app.act(async () => `Queued ${count((await call('POST v1/failures/retry', { code, tenant: app.tenant })).jobs, 'job')} again.`);
  const retry = (job) => app.act(() => call(`POST v1/jobs/${job.id}/retry`).then(() => `Queued ${baseName(job.source)} again.`));
  return card([title(code), h('span.badge.bad', number(n)), h('code.quiet.optional', code)],
    app.can('manage') && h('button', { onclick: retryAll }, n === 1 ? 'Retry' : `Retry all ${number(n)}`),
    hint && h('p.advice', capital(hint)),
    table([
      ['Document', 'wide', (job) => [h('p.clip', { title: job.source }, baseName(job.source)), h('p.quiet.small', capital(job.error.message.replace(`${job.source}: `, '')))]],
      app.manyTenants() && ['Tenant', 'optional', (job) => job.tenant ?? '—'],
      ['Failed', 'end quiet small optional', (job) => when(job.updated)],
      app.can('manage') && n > 1 && ['Action', 'end', (job) => h('button.link', { 'aria-label': `Retry ${baseName(job.source)}`, onclick: () => retry(job) }, 'Retry')],
    ], jobs, (job) => job.id),
    n > jobs.length && h('p.quiet.small.more', `and ${number(n - jobs.length)} more`));
}
