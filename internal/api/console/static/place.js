// Where in the console the tab is. An address reads #page/id?name=value, so each page can be
// bookmarked or sent to a colleague.

export function here() {
  const [, page, id, query] = location.hash.match(/^#?([^/?]*)\/?([^?]*)\??(.*)$/);
  // Unlike decodeURIComponent, this does not throw on an address that was cut short.
  const decoded = new URLSearchParams(`id=${id}`).get('id');
  return { page, id: decoded, query: Object.fromEntries(new URLSearchParams(query)) };
}

export function address(page, id, query = {}) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return `#${page}${id ? `/${encodeURIComponent(id)}` : ''}${search ? `?${search}` : ''}`;
}
