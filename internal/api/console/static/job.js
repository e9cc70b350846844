// One job: what became of its document, how it came about, and the evidence.

import { call } from './api.js';
import { h } from './dom.js';
import { changeButton, changes, isOpen, reason } from './jobs.js';
import { badge, card, facts, notice, saveButton, saveTo } from './parts.js';
import { address } from './place.js';
import { findings } from './report.js';
import { archiveCounts } from './schedules.js';
import { baseName, capital, count, formatOf, moment, number, title } from './words.js';

const pastTense = { sign: 'Signed', verify: 'Verified', extend: 'Extended', chain: 'Chained', archive: 'Archived' };

export const job = {
  title: 'Job',
  under: 'jobs',
  scope: 'read',
  heading: (history) => baseName(history.job.source),
  settled: (app, history) => !isOpen(history.job),
  load: (app) => call(`GET v1/jobs/${encodeURIComponent(app.place.id)}/history`),

  render: (app, history) => [
    outcome(app, history),
    evidence(app, history),
    h('div.pair.top', details(history), timeline(history)),
  ],
};

// A job that is submitted again ends again, so only the log says when its work was done.
function headline(j, entries) {
  const words = { queued: 'Waiting since', running: 'Running since', failed: 'Failed on', cancelled: 'Cancelled on' }[j.state];
  if (words) return `${words} ${moment(j.updated)}`;
  if (j.operation === 'archive') return `Last run on ${moment(j.updated)}`;
  const work = entries.find((e) => e.index === j.audit_index && !e.details?.reuses);
  return work ? `${pastTense[j.operation]} on ${moment(work.time)}` : `Found done on ${moment(j.updated)}`;
}

function outcome(app, { job: j, entries }) {
  const hasFile = j.state === 'succeeded' && j.output && !j.output.endsWith('/');
  return card([badge(j.verdict ?? j.state), h('span', headline(j, entries))],
    h('div.choices',
      changes(app, j).map((verb) => changeButton(app, j, verb)),
      hasFile && saveButton(app, 'button.primary', 'Download the output', `v1/jobs/${j.id}/artifact`, baseName(j.output))),
    j.state === 'failed' && j.error && notice('bad', { message: `${title(j.error.code)}. ${reason(j, j.error)}`, hint: j.error.hint }),
    j.waiting && notice('warn', j.waiting),
    j.dismissed && remark('This failure is off the list: it was dismissed, or its source has been signed since.'),
    j.reused && remark('The output was there already, so nothing was signed again.'),
    j.from_log && remark('The queue has forgotten this job, so this is the audit log’s record. The output may have been moved since.'),
    findings(j),
    j.counts && facts({ Objects: archiveCounts(j.counts), Changed: j.changed?.map((name) => h('p', name)), Missing: j.missing?.map((name) => h('p', name)) }));
}

const remark = (text) => h('p.quiet.remark', text);

function evidence(app, { job: j, entries }) {
  // An archive's job runs again and again, and its records are there all the while.
  const hasRecords = j.operation === 'archive' && entries.some((e) => e.output);
  if (j.audit_index === undefined && !hasRecords) return null;
  const path = `v1/jobs/${j.id}`;
  // verify proof looks for a document of this name beside the proof.
  const proof = j.audit_index !== undefined && saveButton(app, 'button', 'Proof of logging', `${path}/proof`, `${baseName(j.output ?? j.source)}.proof.json`);
  if (hasRecords) return card('Evidence', h('div', proof), remark('For an auditor, name one of its objects. The download holds its evidence record.'), objectForm(app, j));
  const entry = `entry ${number(j.audit_index)} of the audit log`;
  if (j.state !== 'succeeded') return card('Evidence', proof, remark(`This outcome is ${entry}.`));
  return card('Evidence',
    h('div.choices', proof, saveButton(app, 'button', 'Download for an auditor', `${path}/evidence`, `${baseName(j.source)}.evidence.zip`)),
    remark(`The job is ${entry}. An auditor gets the document, that proof, the certificates, and commands to check them.`));
}

function objectForm(app, j) {
  const onsubmit = (event) => {
    event.preventDefault();
    const name = document.getElementById('object').value.trim().replace(j.source, '');
    saveTo(app, `v1/jobs/${j.id}/evidence`, `${baseName(name)}.evidence.zip`, { name });
  };
  return h('form.search.more', { onsubmit },
    h('input', { id: 'object', required: true, 'aria-label': `An object’s path under ${j.source}`, placeholder: `Path under ${j.source}`, spellcheck: 'false' }),
    h('button', 'Download for an auditor'));
}

function details({ job: j, requester, profile, batches }) {
  const code = (text) => text && h('code', text);
  const search = (text) => text && h('a', { href: address('search', '', { q: text }) }, text);
  return card('Details', h('a', { href: address('search', '', { q: baseName(j.source) }) }, 'All jobs with this name'), facts({
    Reference: search(j.reference),
    Source: j.source,
    Output: j.output,
    Format: formatOf(j),
    Profile: profile,
    Tenant: j.tenant,
    'Submitted by': requester,
    Batch: batches?.slice(0, 5).map((id) => h('p.clip', h('a', { href: address('batch', id) }, code(id)))),
    'Job id': code(j.id),
    Key: code(j.key_id),
    'Input digest': code(j.input_sha256),
    'Output digest': code(j.output_sha256),
  }));
}

function eventOf(e) {
  if (e.outcome === 'failed') return `Failed: ${e.error_code}`;
  if (e.outcome !== 'succeeded') return capital(e.outcome);
  if (e.details?.reuses) return `Found done, as entry ${e.details.reuses}`;
  return e.verdict ? `Verified: ${e.verdict}` : pastTense[e.kind];
}

function timeline({ job: j, entries, attempts }) {
  const step = (time, tone, text, more) => ({ time: new Date(time), tone, text, more });
  const steps = entries.map((e) => {
    const good = e.outcome === 'succeeded' && (e.verdict ?? 'accepted') === 'accepted';
    return step(e.time, good ? 'good' : 'bad', [eventOf(e), e.job !== j.id && [' by ', h('a', { href: address('job', e.job) }, 'an earlier job')]],
      h('details', h('summary', `Log entry ${number(e.index)}`), h('pre', JSON.stringify(e, null, 2))));
  });
  if (j.created) steps.unshift(step(j.created, 'quiet', 'Submitted'));
  if (isOpen(j)) steps.push(step(j.updated, 'busy', capital(j.state)));
  steps.sort((a, b) => a.time - b.time);
  return card('History', attempts > 1 && h('p.quiet.small', `${count(attempts, 'attempt')} since it was last queued`),
    h('ol.steps', steps.map(({ time, tone, text, more }) =>
      h(`li.${tone}`, h('div', h('p.spread', h('b', text), h('time.quiet.small', { datetime: time.toISOString() }, moment(time))), more)))));
}
