// The list of batches, and the page of one.

import { call, unlessMissing } from './api.js';
import { h } from './dom.js';
import { pagedJobs, stateTabs } from './jobs.js';
import { isBlank, loadPage, pager } from './paging.js';
import { badge, card, empty, meter, tile, when } from './parts.js';
import { address } from './place.js';
import { capital, count, moment, number } from './words.js';

const nameOf = (b) => b.label ?? b.id;

function stateOf(b) {
  if (!b.done) return b.sealed ? 'running' : 'listing';
  if (b.cancelled) return 'cancelled';
  if (b.failed) return b.succeeded ? 'partly failed' : 'failed';
  return 'done';
}

const progress = (b) => meter(nameOf(b), b.total, [['good', b.succeeded], ['bad', b.failed], ['plain', b.cancelled]]);

// action offers to cancel an open batch, or to retry what an ended one has left undone.
function action(app, b, style) {
  const undone = b.failed + b.cancelled;
  if (!app.can('manage') || (b.done && undone === 0)) return null;
  const verb = b.done ? 'retry' : 'cancel';
  const outcome = b.done ? `Queued ${count(undone, 'job')} again.` : 'Cancelled the jobs that had not started.';
  const onclick = () => {
    if (b.done || confirm(`Cancel the waiting jobs of “${nameOf(b)}”?`)) app.act(() => call(`POST v1/batches/${b.id}/${verb}`).then(() => outcome));
  };
  return h(style, { 'data-key': verb, 'aria-label': `${capital(verb)} ${nameOf(b)}`, onclick }, capital(verb));
}

export const batchRows = (app, all) => h('ul.rows', all.map((b) => h('li.batch', { 'data-key': b.id },
  h('p.spread', h('a.clip', { href: address('batch', b.id), title: nameOf(b) }, nameOf(b)), badge(stateOf(b))),
  progress(b),
  h('p.spread.small',
    h('span.quiet', `${number(b.total - b.open)} of ${number(b.total)}`, b.failed > 0 && [' · ', h('span.bad', `${number(b.failed)} failed`)],
      app.manyTenants() && b.tenant && ` · ${b.tenant}`, ' · ', when(b.created)),
    action(app, b, 'button.link')))));

export const noBatches = () => empty('stack', 'No batches yet', 'Submit a folder or a prefix with ', h('code', 'enqueue'), ', and follow it here.');

export const batches = {
  title: 'Batches',
  icon: 'stack',
  scope: 'read',
  filters: ['tenant'],
  load: (app) => loadPage('batches', 'v1/batches', { tenant: app.listed() }),
  render: (app, page) => h('div.card', isBlank(page) ? noBatches() : [batchRows(app, page.batches), pager(app, page)]),
};

export const batch = {
  title: 'Batch',
  under: 'batches',
  scope: 'read',
  heading: ({ status }) => status && nameOf(status),
  settled: (app, { status }) => !status,

  async load(app) {
    const { id, query } = app.place;
    const [status, page] = await Promise.all([
      unlessMissing(call(`GET v1/batches/${encodeURIComponent(id)}`)),
      loadPage('jobs', 'v1/jobs', { batch: id, state: query.state }),
    ]);
    return { status, page };
  },

  render: (app, { status, page }) => [
    status ? summary(app, status) : h('p.quiet', 'The queue has no batch ', h('code', app.place.id), '. Any jobs below are from the audit log.'),
    h('section.card', { 'data-key': 'jobs' }, h('header', stateTabs(app)), isBlank(page) ? empty('list', 'No such jobs') : pagedJobs(app, page)),
  ],
};

const summary = (app, b) => [
  card([badge(stateOf(b)), `${number(b.total - b.open)} of ${count(b.total, 'job')} ended`], action(app, b, 'button'),
    progress(b),
    h('p.quiet.small.more', `Submitted on ${moment(b.created)}`, b.tenant && ` for ${b.tenant}`),
    h('p.quiet.small', h('code', b.id))),
  h('div.tiles',
    tile('Open', number(b.open)), tile('Succeeded', number(b.succeeded)),
    tile('Failed', number(b.failed), null, b.failed ? 'bad' : 'plain'), tile('Cancelled', number(b.cancelled))),
];
