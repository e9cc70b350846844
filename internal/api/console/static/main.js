// Signs in, and keeps the chosen page fresh.
//
// A page is an object with a title, the scope that it needs, and render(app, data). It may have:
//
//   load(app)           fetches that data
//   icon                lists it in the menu; otherwise under names the entry that stands for it
//   heading(data)       takes the title's place
//   filters             names those that it heeds
//   action(app)         a button beside the filters
//   settled(app, data)  true if it is unlikely to change, so that it need not ask often
//   takesDrops          a file that is dropped on it is not searched for

import { call, session } from './api.js';
import { batch, batches } from './batches.js';
import { h, show } from './dom.js';
import { documents } from './documents.js';
import { failures } from './failures.js';
import { job } from './job.js';
import { jobs } from './jobs.js';
import { log } from './log.js';
import { overview } from './overview.js';
import { rewindLists } from './paging.js';
import { choice, icon, notice } from './parts.js';
import { pauseNotices } from './pauses.js';
import { address, here } from './place.js';
import { schedules } from './schedules.js';
import { search, searchFor } from './search.js';
import { webhooks } from './webhooks.js';
import { capital, number } from './words.js';
import { workers } from './workers.js';

const pages = { overview, jobs, job, batches, batch, failures, schedules, webhooks, documents, workers, log, search };
const $ = (selector) => document.querySelector(selector);

let page, data, timer, toastTimer;
let unloadable; // the page has no data, and says why
let turn = 0; // an answer to an earlier turn's request is dropped

const app = {
  tenant: '',
  span: '1h',
  overview: null,
  can: (scope) => app.overview.viewer.scopes.includes(scope),
  manyTenants: () => !app.tenant && app.overview.viewer.tenants !== undefined,
  // listed is the tenant to name in a plain listing, where an operator must ask for all.
  listed: () => (app.overview.viewer.tenant ? '' : app.tenant || '*'),
  place: null,
  draw,
  refresh,

  // act runs what a button asks for, and tells what came of it. A refusal stays for longer.
  async act(action) {
    try {
      toast(await action(), 6);
    } catch (error) {
      toast(`${error.message}${error.hint ? `; ${error.hint}` : ''}.`, 30);
    }
    await refresh();
  },
};

function toast(text, seconds) {
  show($('#toast'), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show($('#toast')), seconds * 1000);
}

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
    const message = data ? `This page is out of date: ${error.message}.` : `${capital(error.message)}.`;
    show($('#trouble'), notice('bad', { message, hint: error.hint }));
    unloadable = !data;
    draw();
  }
  if (!document.hidden) timer = setTimeout(refresh, 1000 * secondsToRefresh());
}

function secondsToRefresh() {
  if (data && page.settled?.(app, data)) return 30;
  return data && (page === job || (page === overview && app.overview.open > 0)) ? 1 : 3;
}

function draw() {
  const { viewer, failed } = app.overview;
  const focused = document.activeElement;
  const heading = (data && page.heading?.(data)) || page.title;
  const filter = (name, label, options) => page.filters?.includes(name) && choice(label, app[name], options, (value) => {
    app[name] = value;
    rewindLists();
    refresh();
  });
  show($('nav'), Object.entries(pages).filter(([, p]) => p.icon && app.can(p.scope)).map(([name, p]) =>
    h('a', { href: `#${name}`, 'aria-current': (p === page || name === page.under) && 'page' }, icon(p.icon), p.title,
      p === failures && failed > 0 && h('span.badge.bad', number(failed)))));
  show($('#viewer'), h('b', viewer.name.replace(/^token:/, '')), h('span.quiet', viewer.tenant ? `Tenant ${viewer.tenant}` : 'Operator'));
  show($('#app h1'), heading);
  document.title = `${$('#app h1').textContent} · Signmill`;
  show($('#filters'),
    viewer.tenants && filter('tenant', 'Tenant', [['', 'All'], ...viewer.tenants.map((name) => [name, name])]),
    filter('span', 'Last', [['5m', '5 minutes'], ['1h', 'hour'], ['24h', '24 hours']]),
    page.action?.(app));
  show($('#pauses'), pauseNotices(app));
  const content = page.load && !data ? !unloadable && h('p.quiet', 'Loading…') : page.render(app, data);
  show($('#page'), h('div.stack', { 'data-key': location.hash }, content));
  if (!focused.isConnected) $('#app h1').focus({ preventScroll: true });
}

function navigate() {
  app.place = here();
  const asked = pages[app.place.page];
  page = asked && app.can(asked.scope) ? asked : overview;
  data = undefined;
  unloadable = false;
  $('#query').value = app.place.query.q ?? '';
  show($('#trouble'));
  show($('#toast'));
  draw();
  $('#app h1').focus();
  refresh();
}

// go shows the page at an address, afresh if the tab is there already.
function go(hash) {
  if (hash === location.hash) navigate();
  else location.hash = hash;
}

function searchByFile(file) {
  if (!file) return;
  searchFor(file).then(go, () => toast(`${file.name} cannot be read: it may be a folder, or too large. Paste what sha256sum prints for it.`, 30));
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

$('#finder').onsubmit = (event) => {
  event.preventDefault();
  const q = $('#query').value.trim();
  if (q) go(address('search', '', { q }));
};
$('#sought').onchange = ({ target: input }) => {
  searchByFile(input.files[0]);
  input.value = '';
};
addEventListener('keydown', (event) => {
  if (event.key !== '/' || !page || event.target.matches('input:not([type=file]), select')) return;
  event.preventDefault();
  $('#query').focus();
  $('#query').select();
});

// A dropped file must never take the console's place in the tab.
addEventListener('dragover', (event) => event.preventDefault());
addEventListener('drop', (event) => {
  event.preventDefault();
  if (page && (!page.takesDrops || $('#finder').contains(event.target))) searchByFile(event.dataTransfer.files[0]);
});

if (session.token) signIn();
else showGate();
