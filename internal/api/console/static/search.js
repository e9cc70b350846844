// Finds jobs by a file's name or content, a reference or an id.

import { call, unlessMissing } from './api.js';
import { batchRows } from './batches.js';
import { h } from './dom.js';
import { isOpen, jobTable, pagedJobs } from './jobs.js';
import { isBlank, loadPage } from './paging.js';
import { card, empty, notice } from './parts.js';
import { address } from './place.js';

const maxReference = 200;

export async function digestOf(file) {
  const digest = await crypto.subtle.digest('SHA-256', await file.arrayBuffer());
  return [...new Uint8Array(digest)].map((byte) => byte.toString(16).padStart(2, '0')).join('');
}

// digestIn reads a SHA-256 as sha256sum, OpenSSL or Docker prints it.
export const digestIn = (text) => text.trim().toLowerCase().replace(/^sha256:/, '').split(/\s/)[0].replaceAll(':', '').match(/^[0-9a-f]{64}$/)?.[0];

// searchFor returns the address of a file's search. A browser hashes only for HTTPS and localhost.
export const searchFor = async (file) => address('search', '', { file: file.name, sha256: isSecureContext && (await digestOf(file)) });

export const search = {
  title: 'Search',
  scope: 'read',
  filters: ['tenant'],
  settled: (app, { lists }) => !lists.some((page) => page.jobs.some(isOpen)),

  // A text may be a name, a reference and an id all at once, so each reading is tried.
  async load(app) {
    const { q = '', file, sha256 = digestIn(q) } = app.place.query;
    const id = /^[\w-]{16,64}$/.test(q) && q;
    const readings = [
      ['With this content', { sha256 }],
      ['With this reference', { reference: [...q].length <= maxReference && q }],
      [file && sha256 ? 'With this file name, whatever the content' : 'With this file name', { name: file ?? q }],
    ].filter(([, query]) => Object.values(query)[0]);
    const [job, batch, ...lists] = await Promise.all([
      id && unlessMissing(call(`GET v1/jobs/${id}`)),
      id && unlessMissing(call(`GET v1/batches/${id}`)),
      ...readings.map(([heading, query]) => loadPage(heading, 'v1/jobs', { tenant: app.tenant, ...query })),
    ]);
    if (id && !batch) lists.push(await loadPage('In the batch with this id', 'v1/jobs', { tenant: app.tenant, batch: id }));
    return { job, batch, lists };
  },

  render(app, { job, batch, lists }) {
    const { q, file, sha256 } = app.place.query;
    const found = lists.filter((page) => !isBlank(page));
    const nothing = !job && !batch && found.length === 0;
    return [
      h('p.quiet', 'For ', h('b', file ?? q ?? sha256), file && sha256 && ', which was hashed in this browser and not uploaded'),
      file && !sha256 && notice('warn', { message: 'Only the file’s name was searched for.', hint: 'a browser hashes files only over HTTPS; paste what sha256sum prints' }),
      file && sha256 && !nothing && isBlank(lists[0]) && notice('warn', {
        message: 'No job is on record with this very content.',
        hint: 'the jobs below may share only its name: one that is open, or has failed, may have no digest to compare.',
      }),
      job && card('The job with this id', null, jobTable(app, [job])),
      batch && card('The batch with this id', null, batchRows(app, [batch])),
      found.map((page) => h('div', { 'data-key': page.list }, card(page.list, null, pagedJobs(app, page)))),
      nothing && h('div.card', empty('lens', app.tenant ? `Nothing found for tenant ${app.tenant}` : 'Nothing found',
        'Give a whole reference or id, or a source’s whole name with its extension. An archived file is found through ', h('a', { href: '#schedules' }, 'its archive'), '.')),
    ];
  },
};
