// Signs and verifies files from this computer.

import { call, send } from './api.js';
import { h } from './dom.js';
import { jobLink } from './jobs.js';
import { badge, card, choice, facts, icon, notice, saveButton } from './parts.js';
import { findings } from './report.js';
import { baseName, capital, formatOf } from './words.js';

const options = { profile: '', level: '' };
const items = []; // this tab's files, the newest first
let hovered; // the operation that a file is being dragged over
let uploads = Promise.resolve(); // they go one at a time

export const documents = {
  title: 'Sign and verify',
  icon: 'pen',
  scope: 'submit',
  takesDrops: true,

  render(app) {
    const option = (name, values) => choice(capital(name), options[name], [['', 'Default'], ...values.filter((v) => v !== 'default').map((v) => [v, v])], (value) => {
      options[name] = value;
    });
    return [
      h('div.pair',
        card('Sign', h('div.choices', option('profile', app.overview.viewer.profiles ?? []), option('level', ['B-B', 'B-T', 'B-LT', 'B-LTA'])),
          target(app, 'sign', 'upload', 'PDF and XML carry their signature. Other files get one beside them.')),
        card('Verify', null, target(app, 'verify', 'shield', 'For a detached signature, give it together with its document.'))),
      h('div.stack', { 'aria-live': 'polite' }, items.map((item, i) => h('div', { 'data-key': items.length - i }, outcome(app, item)))),
    ];
  },
};

// target is a box that takes a drop, around a file input that takes a click or a key.
function target(app, operation, picture, note) {
  const onchange = ({ target: input }) => {
    take(app, operation, [...input.files]);
    input.value = '';
  };
  const hover = (over) => {
    if (hovered === over) return;
    hovered = over;
    app.draw();
  };
  const ondrop = ({ dataTransfer }) => {
    hovered = undefined;
    take(app, operation, [...dataTransfer.files]);
  };
  return h(hovered === operation ? 'label.drop.over' : 'label.drop', { ondrop, ondragover: () => hover(operation), ondragleave: () => hover() },
    icon(picture), h('b', `Drop files to ${operation}, or choose them`), h('span.quiet.small', note),
    h('input', { id: operation, type: 'file', multiple: true, title: '', onchange }));
}

function take(app, operation, files) {
  const covers = (signature, file) => operation === 'verify' && signature.name.startsWith(`${file.name}.`);
  for (const file of files.filter((f) => !files.some((signature) => covers(signature, f)))) {
    const item = { name: file.name, state: 'uploading' };
    const query = { name: file.name, wait: '0', ...(operation === 'sign' && options) };
    const submitted = uploads.then(() => submit(operation, query, file, files.find((f) => covers(file, f))));
    uploads = submitted.catch(() => {});
    items.unshift(item);
    submitted.then((id) => follow(app, item, id)).catch((error) => Object.assign(item, { state: item.state === 'uploading' ? 'failed' : 'unknown', error })).finally(app.draw);
  }
  app.draw();
}

async function submit(operation, query, file, covered) {
  const payload = covered && (await call('POST v1/uploads', { name: covered.name }, covered)).source;
  const response = await send(`POST v1/${operation}`, { ...query, payload }, file);
  await response.body.cancel();
  return baseName(response.headers.get('Location'));
}

async function follow(app, item, id) {
  for (item.state = 'queued'; ['queued', 'running'].includes(item.state);) {
    app.draw();
    const job = await call(`GET v1/jobs/${id}`, { wait: '3s' });
    const reason = job.error ?? job.waiting;
    Object.assign(item, { job, state: job.state, error: reason && { ...reason, message: reason.message.replaceAll(job.source, item.name) } });
  }
}

function outcome(app, { name, state, error, job = {} }) {
  const save = (style, label, part, as) => saveButton(app, style, label, `v1/jobs/${job.id}/${part}`, as);
  return card([h('span.clip', job.id ? jobLink(job, name) : name), badge(job.verdict ?? (job.output ? 'signed' : state))],
    state === 'succeeded' && h('div.choices',
      save('button', 'Proof of logging', 'proof', `${name}.proof.json`),
      job.output && save('button.primary', 'Download', 'artifact', baseName(job.output))),
    error && notice(state === 'failed' ? 'bad' : 'warn', error),
    findings(job),
    job.output && facts({ Format: formatOf(job), 'Log entry': job.audit_index, 'SHA-256': h('code', job.output_sha256) }));
}
