// Draws one scene with no limit, a fixed one and the adaptive one. The server has played it.

import { ask, find, gridStep, grouped, html, say, svg } from "./common.js";

/**
 * @typedef {(number | null)[]} Series A figure for each second.
 * @typedef {object} Run
 * @property {string} name
 * @property {Series} goodput
 * @property {Series} latency
 * @property {Series} limit
 * @property {number} served
 * @property {number} refused
 * @property {number} late
 * @property {number | null} mean_latency
 * @typedef {{capacity: Series, workers: Series, runs: Run[]}} Played
 */

/** In the order of the runs. Each has a dash as well as a colour. */
const STYLES = ["unlimited", "fixed", "adaptive"];
const MARGIN = { left: 44, top: 8, bottom: 22 };

const form = find("#play", HTMLFormElement);
const note = find("#play-note", HTMLElement);
const lesson = find("#play-lesson", HTMLElement);

/** @type {Played | undefined} */
let shown;
let questions = 0;

/**
 * @param {string} name
 * @param {Series} reference
 * @param {Series[]} lines
 */
function plot(name, reference, lines) {
  const chart = find(`#plot-${name}`, SVGElement);
  const { width, height } = chart.getBoundingClientRect();
  const highest = Math.max(5, ...[reference, ...lines].flat().map(Number));
  const step = gridStep(highest);
  const top = Math.ceil(highest / step) * step;
  const seconds = lines[0].length;
  /** @param {number} second */
  const x = (second) => MARGIN.left + ((width - MARGIN.left) * second) / seconds;
  /** @param {number} value */
  const y = (value) => height - MARGIN.bottom - ((height - MARGIN.top - MARGIN.bottom) * value) / top;
  /** @param {Series} series */
  const path = (series) =>
    series
      .map((value, at) => (value === null ? "" : `${(series[at - 1] ?? null) === null ? "M" : "L"}${x(at + 0.5)} ${y(value)}`))
      .join("");

  chart.replaceChildren();
  for (let level = 0; level <= top; level += step) {
    chart.append(
      svg("path", { class: "rule", d: `M${MARGIN.left} ${Math.round(y(level)) + 0.5}H${width}` }),
      svg("text", { x: MARGIN.left - 8, y: y(level) + 4, "text-anchor": "end" }, grouped(level)),
    );
  }
  for (let second = 0; second <= seconds; second += 15) {
    const anchor = second === 0 ? "start" : second === seconds ? "end" : "middle";
    chart.append(svg("text", { x: x(second), y: height - 4, "text-anchor": anchor }, `${second} s`));
  }
  const area = reference.map((value, second) => `V${y(Number(value))}H${x(second + 1)}`).join("");
  chart.prepend(svg("path", { class: "reference", d: `M${x(0)} ${y(0)}${area}V${y(0)}z` }));
  chart.append(...lines.map((series, index) => svg("path", { class: `line ${STYLES[index]}`, d: path(series) })));
}

/** @param {number | null} latency */
const millis = (latency) => (latency ? `${grouped(Math.round(latency))} ms` : "none");

/** @param {Series} latency */
const slowest = (latency) => Math.max(...latency.map(Number));

/**
 * It has its column's name, for a screen that is too narrow for columns.
 * @param {string} text
 * @param {number} column
 */
function cell(text, column) {
  const element = html("td", text);
  element.dataset.label = document.querySelectorAll("#overload-view thead th")[column].textContent ?? "";
  return element;
}

function draw() {
  if (!shown || form.clientWidth === 0) return;
  const { capacity, workers, runs } = shown;
  plot("goodput", capacity, runs.map((run) => run.goodput));
  plot("latency", [], runs.map((run) => run.latency));
  plot("limit", workers, runs.map((run) => run.limit));
  const rows = runs.map(({ name, served, refused, late, mean_latency, latency }, index) => {
    const cells = [...[served, refused, late].map(grouped), millis(mean_latency), millis(slowest(latency))];
    const sample = svg("svg", { width: 34, height: 10 }, svg("path", { class: `line ${STYLES[index]}`, d: "M0 5h34" }));
    return html("tr", html("th", sample, name), ...cells.map(cell));
  });
  find("#runs", HTMLElement).replaceChildren(...rows);
  say(lesson, whatToSee(runs));
}

/** @param {Run[]} runs */
function whatToSee([unlimited, fixed, adaptive]) {
  const crowd = `Each run meets the same ${grouped(unlimited.served + unlimited.late)} requests.`;
  if (unlimited.late < unlimited.served / 100) return `${crowd} The workers keep up, so a good limit refuses next to nobody.`;
  const more = Math.round(100 * (adaptive.served / fixed.served - 1));
  const served = more === 0 ? "as many as" : `${Math.abs(more)}% ${more > 0 ? "more" : "fewer"} than`;
  return `${crowd} With no limit the queue grows until ${grouped(unlimited.late)} answers come too late.
    The adaptive limit, which is given no number, serves ${served} the fixed one,
    with a mean latency of ${millis(adaptive.mean_latency)} against ${millis(fixed.mean_latency)}.`;
}

function clear() {
  shown = undefined;
  for (const element of [lesson, ...document.querySelectorAll("#runs, .plots svg")]) element.replaceChildren();
}

export async function play() {
  const question = ++questions;
  const query = new URLSearchParams({
    scene: find("#scene", HTMLSelectElement).value,
    load: find("#load", HTMLInputElement).value,
  });
  say(note, "Playing…");
  clear();
  const { ok, body } = await ask(`overload?${query}`);
  // Answers can come out of order.
  if (question !== questions) return;
  say(note, ok ? "" : body.message, ok ? "plain" : "bad");
  if (ok) shown = body;
  draw();
}

find("#scene", HTMLElement).addEventListener("change", () => form.requestSubmit());
form.addEventListener("input", () => {
  questions += 1;
  say(note, "");
  clear();
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  play();
});
addEventListener("resize", draw);
