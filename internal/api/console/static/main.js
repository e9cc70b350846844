// Signs in, and keeps the chosen page fresh.
//
// A page is an object with a title, an icon, the scope that it needs, and render(app, data). It
// may have load(app), which fetches that data, and filters, which names those that it heeds.

import { call, session } from './api.js';
import { h, show } from './dom.js';
import { documents } from './documents.js';
import { failures } from './failures.js';
import { log } from './log.js';
import { overview } from './overview.js';
import { choice, icon, notice } from './parts.js';
import { capital, number } from './words.js';
import { workers } from './workers.js';

const pages = { overview, failures, documents, workers, log };
const $ = (selector) => document.querySelector(selector);

let page, data, timer, toastTimer;
let turn = 0; // an answer to an earlier turn's request is dropped

const app = {
  tenant: '',
  span: '1h',
  overview: null,
  can: (scope) => app.overview.viewer.scopes.includes(scope),
  manyTenants: () => !app.tenant && app.overview.viewer.tenants !== undefined,
  draw,

  // act runs what a button asks for, and tells what came of it.
  async act(action) {
    const outcome = await action().catch((error) => `${capital(error.message)}${error.hint ? `; ${error.hint}` : ''}.`);
    show($('#toast'), outcome);
    clearTimeout(toastTimer);
    toastTimer = setTimeout(() => show($('#toast')), 6000);
    await refresh();
  },
};

const loadOverview = () => call('GET v1/overview', { tenant: app.tenant, span: app.span });

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  try {
    const answers = await Promise.all([loadOverview(), page.load?.(app)]);
    if (mine !== turn) return;
    [app.overview, data] = answers;
    show($('#trouble'));
    draw();
  } catch (error) {
    if (mine !== turn) return;
    if (error.status === 401) return signOut();
    show($('#trouble'), notice('bad', { message: `This page is out of date: ${error.message}.`, hint: error.hint }));
  }
  if (!document.hidden) timer = setTimeout(refresh, page === overview && app.overview.open > 0 ? 1000 : 3000);
}

function draw() {
  const { viewer, failed } = app.overview;
  const filter = (name, label, options) => page.filters?.includes(name) && choice(label, app[name], options, (value) => {
    app[name] = value;
    refresh();
  });
  show($('nav'), Object.entries(pages).filter(([, p]) => app.can(p.scope)).map(([name, p]) =>
    h('a', { href: `#${name}`, 'aria-current': p === page && 'page' }, icon(p.icon), p.title,
      p === failures && failed > 0 && h('span.badge.bad', number(failed)))));
  show($('#viewer'), h('b', viewer.name.replace(/^token:/, '')), h('span.quiet', viewer.tenant ? `Tenant ${viewer.tenant}` : 'Operator'));
  show($('#app h1'), page.title);
  show($('#filters'),
    viewer.tenants && filter('tenant', 'Tenant', [['', 'All'], ...viewer.tenants.map((name) => [name, name])]),
    filter('span', 'Last', [['5m', '5 minutes'], ['1h', 'hour'], ['24h', '24 hours']]));
  const focused = document.activeElement;
  show($('#page'), h('div.stack', { 'data-key': page.title }, page.load && !data ? h('p.quiet', 'Loading…') : page.render(app, data)));
  if (!focused.isConnected) $('#app h1').focus({ preventScroll: true });
}

function navigate() {
  const asked = pages[location.hash.slice(1)];
  page = asked && app.can(asked.scope) ? asked : overview;
  data = undefined;
  document.title = `${page.title} · Signmill`;
  draw();
  $('#app h1').focus();
  refresh();
}

async function signIn() {
  try {
    app.overview = await loadOverview();
  } catch (error) {
    if (error.status === 401 || error.status === 403) session.end();
    return showGate(error.status === 401 ? 'That token is not known here, or has expired.' : `${capital(error.message)}.`);
  }
  [$('#gate').hidden, $('#app').hidden, $('#token').value] = [true, false, ''];
  addEventListener('hashchange', navigate);
  document.addEventListener('visibilitychange', refresh);
  navigate();
}

function showGate(refusal) {
  $('#gate').hidden = false;
  show($('#refusal'), refusal);
  $('#token').focus();
  $('#token').select();
}

// Loading the page afresh leaves nothing of one token's for the next to see.
function signOut() {
  session.end();
  location.reload();
}

$('#sign-out').onclick = signOut;
$('#gate form').onsubmit = (event) => {
  event.preventDefault();
  const token = $('#token').value.trim();
  if (!/^[!-~]+$/.test(token)) return showGate('A token has no spaces or accents. Copy it again.');
  session.begin(token);
  signIn();
};

// A file that misses its target must not take the console's place in the tab.
addEventListener('dragover', (event) => event.preventDefault());
addEventListener('drop', (event) => event.preventDefault());

if (session.token) signIn();
else showGate();
