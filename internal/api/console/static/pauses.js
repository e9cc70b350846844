// Pausing and resuming, for all jobs or one tenant's.

import { call } from './api.js';
import { h } from './dom.js';
import { icon, when } from './parts.js';

const whose = (tenant) => (tenant === '*' ? 'all jobs' : `the jobs of ${tenant}`);

// pauseButton pauses what the tenant filter has chosen.
export function pauseButton(app) {
  const tenant = app.tenant || app.overview.viewer.tenant || '*';
  if (!app.can('operate') || app.overview.paused?.some((pause) => pause.tenant === tenant)) return null;
  const onclick = () => app.act(() => call('POST v1/pause', { tenant }).then(() => `Paused ${whose(tenant)}.`));
  return h('button', { 'data-key': 'pause', onclick }, tenant === '*' ? 'Pause all' : `Pause ${tenant}`);
}

export const pauseNotices = (app) => app.overview.paused?.map(({ tenant, since, by }) => {
  const onclick = () => app.act(() => call('POST v1/resume', { tenant }).then(() => `Ended the pause of ${whose(tenant)}.`));
  return h('div.notice.warn', { 'data-key': tenant }, icon('pause'),
    h('div',
      h('p', `Paused: ${whose(tenant)}`),
      h('p.hint', by ? `${by.replace(/^token:/, '')} paused them ` : 'An operator paused them ', when(since), '. New jobs are accepted, and wait.')),
    app.can('operate') && h('button', { 'aria-label': `Resume ${whose(tenant)}`, onclick }, 'Resume'));
});
