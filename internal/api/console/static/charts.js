// Draws series as SVG. Positions across are percentages, so a chart fits any width and its text
// keeps its size.

import { h } from './dom.js';
import { clock, number } from './words.js';

const top = 22;
const height = 140;

// ceiling returns a round number, at least the peak, that halves evenly.
function ceiling(peak) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  return [1, 1.5, 2, 3, 4, 6, 8, 10].map((n) => n * unit).find((n) => n >= peak && n % 2 === 0);
}

function chart(label, periods, peak, tell, draw) {
  const most = ceiling(peak);
  const y = (value) => top + height * (1 - value / most);
  const x = (i) => `${(100 * i) / periods.length}%`;
  const step = new Date(periods[1].start) - new Date(periods[0].start);
  const every = step < 60_000 ? 12 : 15;
  return h('div.chart', h('svg', { role: 'img', 'aria-label': label, height: top + height + 24 },
    [0, most / 2, most].map((value) => [
      h('line', { x1: 0, x2: '100%', y1: y(value), y2: y(value) }),
      h('text', { x: -8, y: y(value) + 4, 'text-anchor': 'end' }, value.toLocaleString('en', { notation: 'compact' })),
    ]),
    periods.map((period, i) => Math.round(new Date(period.start) / step) % every === 0 && i < periods.length - 2 &&
      h('text', { x: x(i), y: top + height + 18, 'text-anchor': 'middle' }, clock(period.start))),
    h('g', draw(x, y)),
    periods.map((period, i) => h('g.probe',
      h('rect', { x: x(i), y: top, width: x(1), height }),
      h('text', { x: '100%', y: 12, 'text-anchor': 'end' }, `${clock(period.start, step < 60_000)} · ${tell(period)}`)))));
}

export function throughputChart(periods) {
  const peak = Math.max(...periods.map((p) => p.succeeded + p.failed));
  const tell = (p) => `${number(p.succeeded)} succeeded, ${number(p.failed)} failed`;
  return chart(`Jobs ended in each period; at most ${number(peak)}`, periods, peak, tell, (x, y) => periods.map((p, i) => {
    const size = (n) => n && Math.max(2, y(0) - y(n)); // one failure among thousands must still show
    const bar = (style, n, base) => h(`rect.${style}`, { x: x(i + 0.15), width: x(0.7), y: base - size(n), height: size(n), rx: 1 });
    return [bar('good', p.succeeded, y(0)), bar('bad', p.failed, y(0) - size(p.succeeded))];
  }));
}

export function depthChart(periods) {
  const peak = Math.max(...periods.map((p) => p.depth));
  return chart(`Open jobs over time; at most ${number(peak)}`, periods, peak, (p) => `${number(p.depth)} open`, (x, y) => {
    const line = `M0,${y(periods[0].depth)} ${periods.map((p, i) => `L${i + 0.5},${y(p.depth)}`).join(' ')} H${periods.length}`;
    return h('svg', { viewBox: `0 0 ${periods.length} ${y(0) + 2}`, preserveAspectRatio: 'none', height: y(0) + 2 },
      h('path.area', { d: `${line} V${y(0)} H0 Z` }), h('path.trace', { d: line }));
  });
}
