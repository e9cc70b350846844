// The pieces that pages are made of.

import { download } from './api.js';
import { h } from './dom.js';
import { address } from './place.js';
import { ago, capital, moment, sum } from './words.js';

const icons = {
  pulse: 'M3 12h4l3-8 4 16 3-8h4',
  warning: 'M12 4 2.5 20h19zM12 10v4M12 17v.1',
  pen: 'M4 20l1-4L16.5 4.5l3 3L8 19zM14 7l3 3M13 20h7',
  servers: 'M4 4h16v6H4zM4 14h16v6H4zM8 7v.1M8 17v.1',
  ledger: 'M6 3h13v18H6zM3 8h3M3 16h3M10 8h5M10 12h5',
  upload: 'M12 16V4M7 9l5-5 5 5M4 15v5h16v-5',
  shield: 'M12 3l8 3v6c0 4-3 7.5-8 9-5-1.5-8-5-8-9V6zM8.5 12l2.5 2.5 4.5-5',
  stack: 'M12 4l9 4.5-9 4.5-9-4.5zM3 14.5l9 4.5 9-4.5',
  list: 'M9 6h11M9 12h11M9 18h11M4.5 6v.1M4.5 12v.1M4.5 18v.1',
  calendar: 'M4 6h16v14H4zM4 10.5h16M8 3.5v4M16 3.5v4',
  lens: 'M10.5 4a6.5 6.5 0 1 0 0 13 6.5 6.5 0 0 0 0-13zM15.5 15.5 20 20',
  send: 'M21 3 3 10.5l7.5 3 3 7.5zM21 3 10.5 13.5',
  pause: 'M8.5 5v14M15.5 5v14',
};

export const icon = (name) => h('svg.icon', { viewBox: '0 0 24 24', 'aria-hidden': true }, h('path', { d: icons[name] }));

export const card = (heading, aside, ...body) => h('section.card', h('header', h('h2', heading), aside), body);

export const tile = (label, value, note, tone = 'plain') => h('div.card.tile', h('p.quiet', label), h(`p.figure.${tone}`, value), h('p.quiet.small', note));

export const empty = (picture, heading, ...text) => h('div.empty', icon(picture), h('h3', heading), h('p.quiet', text));

const tones = {
  good: ['succeeded', 'signed', 'accepted', 'done', 'signing', 'delivered'],
  bad: ['failed', 'rejected', 'expired', 'revoked', 'unavailable', 'overdue'],
  warn: ['indeterminate', 'renewal due', 'partly failed'],
  busy: ['running', 'queued', 'listing', 'uploading'],
};

export const badge = (state) => h(`span.badge.${Object.keys(tones).find((tone) => tones[tone].includes(state)) ?? 'plain'}`, capital(state));

export const when = (time) => h('time', { datetime: time, title: moment(time) }, ago(time));

// notice shows an error of the API's or a job's.
export const notice = (tone, { message, hint }) =>
  h(`div.notice.${tone}`, icon('warning'), h('div', h('p', message), hint && h('p.hint', capital(hint))));

// table takes columns of [heading, class, cell], and leaves out those that are false.
export function table(columns, rows, key) {
  const shown = columns.filter(Boolean);
  return h('table',
    h('thead', h('tr', shown.map(([heading, style]) => h('th', { scope: 'col', class: style }, heading)))),
    h('tbody', rows.map((row) => h('tr', { 'data-key': key?.(row) }, shown.map(([, style, cell]) => h('td', { class: style }, cell(row)))))));
}

// meter draws parts of a whole, each as [class, size].
export function meter(label, whole, parts) {
  const percent = (n) => (100 * n) / (whole || 1);
  const before = (i) => sum(parts.slice(0, i).map(([, size]) => size));
  return h('svg.meter', { role: 'progressbar', 'aria-label': label, 'aria-valuemax': whole, 'aria-valuenow': before(parts.length) },
    parts.map(([style, size], i) => h(`rect.${style}`, { x: `${percent(before(i))}%`, width: `${percent(size)}%`, height: '100%' })));
}

export const choice = (label, value, options, choose) =>
  h('label.choice', h('span.quiet', label), h('select', { onchange: (event) => choose(event.target.value) },
    options.map(([option, text]) => h('option', { value: option, selected: option === value }, text))));

// tabs links to the same page with each [value, text] for one name in its address.
export const tabs = (label, { page, id, query }, name, options) =>
  h('div.tabs', { role: 'group', 'aria-label': label }, options.map(([value, text]) =>
    h('a', { href: address(page, id, { ...query, [name]: value }), 'aria-current': (query[name] ?? '') === value && 'true' }, text)));

// facts lists the names that have a value.
export const facts = (pairs) => h('dl', Object.entries(pairs).filter(([, value]) => value || value === 0).map(([name, value]) => [h('dt', name), h('dd', value)]));

export const saveTo = (app, path, name, query) => app.act(() => download(path, name, query).then(() => `Downloaded ${name}.`));

export const saveButton = (app, style, label, path, name) => h(style, { 'data-key': label, onclick: () => saveTo(app, path, name) }, label);
