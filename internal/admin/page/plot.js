// The plots of rates.

import { $, el, fill, find } from "./dom.js";
import { count } from "./format.js";

/** @import { Sample, Totals } from "./types" */

/** Returns the least of 1, 2, 5, 10, ... times a power of base that holds the peak. @param {number} peak @param {number} base */
function roundUp(peak, base) {
  for (let unit = 1; ; unit *= base) {
    const step = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((step) => step < base && step * unit >= peak);
    if (step) return step * unit;
  }
}

/** @param {string} tag @param {Record<string, string>} attributes */
function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** A key in the legend is a piece of its line, so that it needs no colour. @param {string} style @param {string} text */
function legendKey(style, text) {
  const swatch = shape("svg", { viewBox: "0 0 24 8", "aria-hidden": "true" });
  swatch.append(shape("polyline", { class: style, points: "0,4 24,4" }));
  return el("span", style, swatch, text);
}

/**
 * Plots how fast some totals grow.
 * @param {HTMLElement} card @param {Sample[]} history @param {number} base of the units
 * @param {(n: number) => string} format @param {[key: keyof Totals, label: string, style: string][]} series
 */
export function plot(card, history, base, format, series) {
  const times = history.map((sample) => Date.parse(sample.time));
  const end = times[times.length - 1];
  const minutes = Math.max(1, Math.ceil((end - times[0]) / 60e3 - 0.05));
  const lines = series.map(([key, label, style]) => {
    const rates = history.slice(1).map((sample, i) => (1000 * (sample[key] - history[i][key])) / Math.max(1, times[i + 1] - times[i]));
    return { rates, style, legend: `${format(rates.at(-1) ?? 0)}/s ${label}` };
  });
  const top = roundUp(Math.max(...lines.flatMap((line) => line.rates)), base);
  const svg = find(".plot svg", SVGElement, card);
  fill(svg, ...lines.filter((line) => line.rates.length).flatMap(({ rates, style }) => {
    const points = rates.map((rate, i) => [Math.max(0, 100 - (end - times[i + 1]) / (minutes * 600)), 100 - (100 * rate) / top]);
    const area = [[points[0][0], 100], ...points, [100, 100]];
    return [shape("polygon", { class: style, points: area.join(" ") }), shape("polyline", { class: style, points: points.join(" ") })];
  }));
  svg.ariaLabel = `Rates over ${count(minutes, "minute")}, now ${lines.map((line) => line.legend).join(" and ")}`;
  fill($(".legend", card), ...lines.map((line) => legendKey(line.style, line.legend)));
  fill($(".top", card), `${format(top)}/s`);
  fill($(".axis span", card), `${minutes} min ago`);
}
