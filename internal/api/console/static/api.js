// Calls the API. The token goes in a header and never in a cookie, so no other site can use it.

export const session = {
  get token() { return sessionStorage.getItem('signmill-token'); },
  begin(token) { sessionStorage.setItem('signmill-token', token); },
  end() { sessionStorage.removeItem('signmill-token'); },
};

// send takes "METHOD path". What it throws has a message, and may have a status, code and hint.
export async function send(line, query = {}, body = undefined) {
  const [method, path] = line.split(' ');
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const headers = { Authorization: `Bearer ${session.token}` };
  const response = await fetch(`${path}?${search}`, { method, body, headers }).catch(() => {
    throw Object.assign(new Error('the server does not answer'), { hint: 'check the connection, and that api is running' });
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `the server answered ${response.status}`), problem, { status: response.status });
}

export const call = async (...request) => (await send(...request)).json();

// unlessMissing gives undefined in place of a call's 404.
export const unlessMissing = (answer) => answer.catch((error) => {
  if (error.status !== 404) throw error;
});

// download saves what a path gives as a file.
export async function download(path, name, query) {
  const href = URL.createObjectURL(await (await send(`GET ${path}`, query)).blob());
  Object.assign(document.createElement('a'), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
