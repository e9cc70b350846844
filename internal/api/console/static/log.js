// The audit log's head, search by a document's hash, and each entry's proof.

import { call, download } from './api.js';
import { h } from './dom.js';
import { badge, card, empty, notice, table, tile } from './parts.js';
import { address } from './place.js';
import { digestIn, digestOf } from './search.js';
import { ago, baseName, capital, formatOf, moment, number } from './words.js';

let search; // the latest: { sha256, entries, left, error }

export const log = {
  title: 'Audit log',
  icon: 'ledger',
  scope: 'operate',
  load: () => call('GET v1/log'),

  render(app, head) {
    const field = () => document.getElementById('digest');
    const onsubmit = (event) => {
      event.preventDefault();
      find(app, () => field().value);
    };
    const onchange = ({ target: input }) => {
      const [file] = input.files;
      input.value = '';
      if (file) find(app, async () => (field().value = await digestOf(file)));
    };
    return [
      h('div.tiles',
        tile('Entries', number(head.entries), head.latest ? `the newest ${ago(head.latest)}` : 'the log is empty'),
        tile('Under a checkpoint', number(head.signed), head.signed ? `signed as ${head.origin}` : 'none is signed yet'),
        tile('Anchored in time', number(head.anchored), head.anchor_time ? `timestamped ${ago(head.anchor_time)}` : 'no anchor yet'),
        tile('On the way', number(head.pending), 'waiting to be written')),
      card('Find a document', null,
        h('form.search', { onsubmit },
          h('input', { id: 'digest', 'aria-label': 'SHA-256 of a document', placeholder: 'SHA-256 of a document, signed or not', spellcheck: 'false', autocomplete: 'off' }),
          h('button.primary', 'Search'),
          isSecureContext && h('label.button', 'Use a file', h('input', { id: 'hashed', type: 'file', onchange }))),
        h('div', { 'aria-live': 'polite' }, results(app))),
      h('p.quiet.small', 'This is what the log says of itself. ', h('code', 'verify log'), ' checks it against keys that you hold.'),
    ];
  },
};

async function find(app, text) {
  const mine = (search = { entries: [], left: Infinity });
  try {
    mine.sha256 = digestIn(await text());
    if (!mine.sha256) throw new Error('A SHA-256 has 64 hex digits, as sha256sum prints them.');
    for (let cursor; mine.left && search === mine; mine.left = cursor) {
      app.draw();
      const page = await call('GET v1/log/entries', { sha256: mine.sha256, cursor });
      mine.entries.push(...page.entries);
      cursor = page.next;
    }
  } catch (error) {
    mine.error = error;
  }
  app.draw();
}

// The name is the one under which verify proof looks for the document beside its proof.
async function saveProof(entry, sha256) {
  const name = `${baseName(entry.output_sha256 === sha256 ? entry.output : entry.source) || sha256}.proof.json`;
  await download('v1/log/proof', name, { sha256, entry: String(entry.index) });
  return `Downloaded ${name}.`;
}

function results(app) {
  if (!search) return h('p.quiet.small.more', 'A file is hashed in this browser, and is not uploaded.');
  const { entries, left, error, sha256 } = search;
  if (!error && !left && entries.length === 0) return empty('ledger', 'Not in the log', 'No job has read or written a document with this hash.');
  return [
    entries.length > 0 && table([
      ['Entry', null, (e) => number(e.index)],
      ['Document', 'wide', (e) => [
        h('p', h('a', { href: address('job', e.job) }, e.output_sha256 === sha256 ? e.output : e.source)),
        h('p.quiet.small', [`${capital(e.kind)} job’s ${e.output_sha256 === sha256 ? 'output' : 'input'}`, formatOf(e), e.tenant, e.requester].filter(Boolean).join(' · ')),
      ]],
      ['Outcome', null, (e) => badge(e.verdict ?? e.outcome)],
      ['Time', 'end quiet small optional', (e) => moment(e.time)],
      ['Proof', 'end', (e) => h('button', { 'aria-label': `Proof of entry ${e.index}`, onclick: () => app.act(() => saveProof(e, sha256)) }, 'Proof')],
    ], entries),
    error ? notice('bad', error) : left && h('p.quiet.small.more', 'Searching…'),
  ];
}
