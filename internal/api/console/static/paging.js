// Turns the pages of the API's listings.
//
// The cursors that led to a list's page are kept in the tab's history, so Back returns to that page.

import { call } from './api.js';
import { h } from './dom.js';

const rows = 20;

const cursorsOf = (list) => history.state?.[list] ?? [];

export const rewindLists = () => history.replaceState(null, '');

// loadPage fetches the page that a list is on. The list's name tells it from others on the screen.
export async function loadPage(list, path, query) {
  const cursors = cursorsOf(list);
  const answer = await call(`GET ${path}`, { ...query, limit: rows, cursor: cursors.at(-1) });
  return { ...answer, list, cursors };
}

// isBlank reports whether a list has nothing on any page. A filtered page may be empty and not the last.
export const isBlank = (page) => (page.jobs ?? page.batches).length === 0 && !page.next && page.cursors.length === 0;

export function pager(app, page) {
  const { list, cursors, next } = page;
  if (!next && cursors.length === 0) return null;
  const turnTo = (path) => {
    history.replaceState({ ...history.state, [list]: path }, '');
    app.refresh();
  };
  // A button that is disabled outright would drop the keyboard's focus at the list's end.
  const button = (label, path) => h('button', { 'aria-disabled': !path && 'true', onclick: () => path && turnTo(path) }, label);
  const blank = (page.jobs ?? page.batches).length === 0;
  const note = next ? blank && ': no match yet, but there is more to search' : blank ? ': there are no more' : ', the last';
  return h('div.spread.pager', { 'data-key': 'pager' },
    h('p.quiet.small', { role: 'status' }, `Page ${cursors.length + 1}`, note),
    h('div.choices', button('Newer', cursors.length > 0 && cursors.slice(0, -1)), button('Older', next && [...cursors, next])));
}
