// Workers, and the tokens and keys that they hold.

import { call } from './api.js';
import { h } from './dom.js';
import { badge, card, empty, meter, table } from './parts.js';
import { count, day, duration, number, secondsSince, sum } from './words.js';

const soon = 30 * 86400; // seconds

export const workers = {
  title: 'Workers and keys',
  icon: 'servers',
  scope: 'operate',
  load: () => call('GET v1/workers'),

  render(app, { workers: all }) {
    if (all.length === 0) {
      return h('div.card', empty('servers', 'No worker is running', 'Jobs wait in the queue until you start one with ', h('code', 'worker run'), '.'));
    }
    // Each group is one token or key, as several workers see it.
    const groups = (part, key) => [...Map.groupBy(all.flatMap((worker) => worker[part] ?? []), key).values()];
    return [
      h('div.pair', card('Workers', null, workerTable(all)), card('Tokens', null, tokenTable(groups('tokens', (token) => token.name)))),
      card('Keys', null, keyTable(groups('keys', (key) => [key.profile, key.key_id, key.state].join()), all.length)),
    ];
  },
};

const workerTable = (all) => table([
  ['Worker', 'wide', (w) => [h('p.clip', w.name), h('p.clip.quiet.small', `Version ${w.version}`)]],
  ['Up for', 'end', (w) => duration(secondsSince(w.started))],
  ['Running jobs', 'end', (w) => number(w.running)],
], all);

function tokenTable(groups) {
  const total = (pools, field) => sum(pools.map((pool) => pool[field]));
  return table([
    ['Token', null, ([{ name }]) => name],
    ['Sessions', 'wide', (pools) => [
      h('p.quiet.small', `${total(pools, 'in_use')} of ${total(pools, 'sessions')} in use`),
      meter('Sessions in use', total(pools, 'sessions'), [['bad', total(pools, 'hung')], ['busy', total(pools, 'in_use') - total(pools, 'hung')]]),
    ]],
    ['Hung', 'end', (pools) => h(total(pools, 'hung') ? 'b.bad' : 'span', total(pools, 'hung'))],
  ], groups);
}

function expiry({ until }) {
  const left = -secondsSince(until);
  return until ? [h('p', day(until)), h(`p.small.${left < soon ? 'bad' : 'quiet'}`, left < 0 ? 'passed' : `in ${duration(left)}`)] : '—';
}

const keyTable = (groups, fleet) => table([
  ['Profile and certificate', 'wide', ([key]) => [
    h('p', h('b', key.profile === 'audit.key' ? 'The audit log' : key.profile)),
    h('p.quiet.small', key.subject),
    key.problem && h('p.bad.small', key.problem),
  ]],
  ['Key', 'optional', ([key]) => h('code.quiet', { title: key.key_id }, key.key_id?.slice(0, 16))],
  ['State', null, (seen) => [badge(seen[0].state), seen.length < fleet && h('p.quiet.small', `on ${seen.length} of ${count(fleet, 'worker')}`)]],
  ['Signs until', 'end', ([key]) => expiry(key)],
], groups);
