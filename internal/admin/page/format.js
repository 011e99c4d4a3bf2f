// Numbers as text.

export const day = 86400e3;

/** @param {number} n */
export const number = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });

/** @param {number} n @param {string} noun */
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number} n */
export function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, n)) / 10));
  return `${number(n / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// A dash for no traffic lets the busy rows stand out.

/** @param {number} n */
export const byteRate = (n) => (n ? `${bytes(n)}/s` : "–");

/** @param {number} n */
export const messageRate = (n) => (n ? `${number(n)}/s` : "–");

/** @param {number} millis */
export function duration(millis) {
  if (millis >= 2 * day) return count(Math.floor(millis / day), "day");
  const seconds = Math.max(0, Math.floor(millis / 1000));
  if (seconds >= 7200) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 120 ? `${Math.floor(seconds / 60)} min` : `${seconds} s`;
}
