// Builds and updates the page. No markup is ever parsed, so a name from a file stays text.

const drawn = new Set(['svg', 'g', 'path', 'rect', 'line', 'text']);
const handlers = ['onclick', 'onchange', 'onsubmit', 'ondragover', 'ondragleave', 'ondrop'];

// These would make "fdp.exe" read as "exe.pdf".
const reordering = /[\u202a-\u202e\u2066-\u2069]/g;

// h makes an element from "tag.class.class", optional attributes, and children. Children may
// be nested in arrays, and those that are false, null or undefined are left out.
export function h(name, ...children) {
  const [tag, ...classes] = name.split('.');
  const element = drawn.has(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  for (const [key, value] of Object.entries(children[0]?.constructor === Object ? children.shift() : {})) {
    if (handlers.includes(key)) element[key] = value;
    else if (present(value)) element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter(present).map((c) => (typeof c === 'string' ? c.replace(reordering, '\ufffd') : c)));
  return element;
}

const present = (value) => value !== false && value != null;

// show gives an element new children, but keeps the nodes that are alike, so that focus,
// selection and typed text outlast an update. Nodes whose data-key differs are never alike.
export function show(parent, ...children) {
  morphChildren(parent, h('div', children));
}

function morphChildren(parent, model) {
  const wanted = [...model.childNodes];
  wanted.forEach((next, i) => {
    const node = parent.childNodes[i];
    if (!node) parent.append(next);
    else if (node.nodeName !== next.nodeName || node.dataset?.key !== next.dataset?.key) node.replaceWith(next);
    else if (node instanceof Element) morph(node, next);
    else if (node.data !== next.data) node.data = next.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function morph(node, next) {
  if (node.nodeName === 'DETAILS') next.open = node.open; // the reader's choice
  for (const name of node.getAttributeNames()) if (!next.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of next.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  for (const name of handlers) node[name] = next[name];
  morphChildren(node, next);
}
