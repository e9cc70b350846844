// Puts numbers, times and codes into words.

export const number = (n) => n.toLocaleString('en', { maximumFractionDigits: n < 10 ? 1 : 0 });
export const count = (n, noun, plural = `${noun}s`) => `${number(n)} ${n === 1 ? noun : plural}`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const baseName = (url) => url.replace(/\/$/, '').split('/').pop();
export const sum = (values) => values.reduce((a, b) => a + b, 0);

// title makes "Wrong PIN" of "wrong_pin".
export const title = (code) => capital(code.replaceAll('_', ' ').replace(/\b(pin|tsa)\b/, (word) => word.toUpperCase()));

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)} h`;
  return count(Math.round(seconds / 86400), 'day');
}

export const secondsSince = (time) => (Date.now() - new Date(time)) / 1000;
export const ago = (time) => (secondsSince(time) < 2 ? 'just now' : `${duration(secondsSince(time))} ago`);
export const clock = (time, seconds) => new Date(time).toLocaleTimeString('en-GB', { timeStyle: seconds ? 'medium' : 'short' });
export const day = (time) => new Date(time).toLocaleDateString('en-GB', { dateStyle: 'medium' });
export const moment = (time) => new Date(time).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'long' });

const formats = { pades: 'PAdES', xades: 'XAdES', cades: 'CAdES', jades: 'JAdES', jws: 'JWS' };
export const formatOf = ({ format, level }) => [format?.replace(/^[a-z]+/, (name) => formats[name] ?? name), level].filter(Boolean).join(' ');
