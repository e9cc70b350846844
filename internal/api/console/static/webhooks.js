// The receivers of webhooks, each with its last delivery.

import { call } from './api.js';
import { h } from './dom.js';
import { badge, card, empty, facts } from './parts.js';
import { address } from './place.js';
import { moment } from './words.js';

export const webhooks = {
  title: 'Webhooks',
  icon: 'send',
  scope: 'read',
  filters: ['tenant'],
  load: (app) => call('GET v1/webhooks', { tenant: app.tenant }),

  render(app, { webhooks: all }) {
    if (all.length === 0) return h('div.card', empty('send', 'No webhooks', 'Add an endpoint under ', h('code', 'webhooks'), ' in the config, and name it in a job or batch.'));
    return h('div.pair', all.map(endpoint));
  },
};

function endpoint({ name, tenant, host, rotating, last_delivery: last }) {
  return card([h('span.clip', name), last && badge(last.delivered ? 'delivered' : 'failed')], h('code.quiet', host), facts({
    Tenant: tenant,
    'Last attempt': last ? moment(last.time) : 'none in the last 35 days',
    Event: last && h('a', { href: address(last.type.startsWith('batch.') ? 'batch' : 'job', last.id) }, last.type),
    Answer: last?.status && `HTTP ${last.status}`,
    Problem: last?.error && h('span.bad', last.error),
    Secrets: rotating && 'two, during a rotation',
  }));
}
