// Draws what each algorithm did with the same arrivals. The server has made every decision.

import { ask, find, html, say, svg } from "./common.js";

/**
 * @typedef {{name: string, quota: string, goes: (number | null)[], peak: number}} Row
 * @typedef {{period: number, arrivals: number[], rows: Row[]}} Comparison Times are in seconds.
 * @typedef {(seconds: number) => number} Scale
 */

/** Heights in a row: a request rises from the base line to the moment that it goes on. */
const [TOP, BASE, BELOW] = [11, 35, 44];
const INSET = 6;

const form = find("#question", HTMLFormElement);
const timeline = find("#timeline", HTMLElement);
const lesson = find("#compare-lesson", HTMLElement);

/** @type {Comparison | undefined} */
let shown;
let questions = 0;

/**
 * @param {number} arrives
 * @param {number | null} goes
 */
const fate = (arrives, goes) => (goes === null ? "refused" : goes > arrives ? "delayed" : "passed");

/**
 * @param {number} arrives
 * @param {number | null} goes
 * @param {Scale} x
 */
function mark(arrives, goes, x) {
  const [from, to] = [x(arrives), x(goes ?? arrives)];
  const shapes = {
    passed: `M${from} ${BASE}V${TOP + 3}a3 3 0 1 1 0.01 0`,
    delayed: `M${from} ${BASE}L${to} ${TOP + 4}m0 0l4-4l-4-4l-4 4z`,
    refused: `M${from - 2.5} ${BELOW - 3}l5 6m0-6l-5 6`,
  };
  const kind = fate(arrives, goes);
  return svg("path", { class: kind, d: shapes[kind] });
}

/** @param {number} seconds */
function span(seconds) {
  const units = Object.entries({ h: 3600, min: 60, s: 1 });
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["ms", 0.001];
  return seconds ? `${Number((seconds / length).toFixed(2))} ${unit}` : "0";
}

/**
 * Adds a row, and gives its empty drawing.
 * @param {string} name
 * @param {string} quota
 * @param {string} summary
 */
function addRow(name, quota, summary) {
  const drawing = svg("svg", { "aria-hidden": "true" });
  const row = html("div", html("div", html("h3", name), html("code", quota)), drawing, html("p", summary));
  row.className = quota ? "row" : "row arrivals";
  timeline.append(row);
  return drawing;
}

function draw() {
  if (!shown || timeline.clientWidth === 0) return;
  const { period, arrivals, rows } = shown;
  timeline.replaceChildren();
  const axis = addRow("Arrivals", "", `${arrivals.length} requests`);

  const last = Math.max(...arrivals, ...rows.flatMap((row) => row.goes.map(Number)));
  const periods = Math.ceil((2 * last) / period + 0.1) / 2;
  const width = axis.getBoundingClientRect().width - 2 * INSET;
  /** @type {Scale} */
  const x = (seconds) => INSET + (width * seconds) / (periods * period);
  // A long queue stretches the timeline, and then only some of the periods get a line.
  const stride = Math.ceil(periods / 6);
  const edges = Array.from({ length: Math.floor(periods / stride) + 1 }, (_, n) => n * stride * period);
  const lines = edges.map((edge) => `M${x(edge)} 0v60`).join("");
  const grid = () => svg("path", { class: "rule", d: `M${INSET} ${BASE}h${width}${lines}` });

  axis.append(grid());
  for (const edge of edges) {
    const side = x(edge) > width - 30 ? { dx: -4, "text-anchor": "end" } : { dx: 4, "text-anchor": "start" };
    axis.append(svg("text", { x: x(edge), y: BELOW + 6, ...side }, span(edge)));
  }
  axis.append(...arrivals.map((at) => svg("path", { class: "arrived", d: `M${x(at)} ${BASE}V${TOP + 4}` })));

  for (const { name, quota, goes, peak } of rows) {
    const fates = arrivals.map((at, index) => fate(at, goes[index]));
    const counts = ["passed", "delayed", "refused"].map(
      (kind) => `${fates.filter((found) => found === kind).length} ${kind}`,
    );
    const drawing = addRow(name, quota, `${counts.join(", ")}\nat most ${peak} in any ${span(period)}`);
    drawing.append(grid(), ...arrivals.map((at, index) => mark(at, goes[index], x)));
  }
}

/**
 * @param {string} arrivals
 * @param {Comparison} comparison
 */
function whatToSee(arrivals, { period, rows }) {
  /** @param {string} name */
  const peak = (name) => rows.find((row) => row.name === name)?.peak;
  const sliding = `the sliding window ${peak("Sliding window")}`;
  if (arrivals !== "edge") return `Within any ${span(period)}, the token bucket lets up to ${peak("Token bucket")} through, and ${sliding}.`;
  return `A fixed window starts afresh at its edge, so it lets ${peak("Fixed window")} through within ${span(period)}, and ${sliding}.`;
}

export async function compare() {
  const question = ++questions;
  shown = undefined;
  timeline.replaceChildren();
  say(lesson, "");
  const query = new URLSearchParams({
    arrivals: find("#arrivals", HTMLSelectElement).value,
    quota: find("#quota", HTMLInputElement).value,
    wait: `${find("#wait", HTMLInputElement).checked}`,
  });
  const { ok, body } = await ask(`compare?${query}`);
  // Answers can come out of order.
  if (question !== questions) return;
  say(find("#compare-note", HTMLElement), ok ? "" : body.message, ok ? "plain" : "bad");
  if (!ok) return;
  shown = body;
  say(lesson, whatToSee(query.get("arrivals") ?? "", body));
  draw();
}

/** @type {[string, number | null, string][]} */
const SAMPLES = [
  ["Passed at once", 8, "0 5 16 31"],
  ["Delayed, from its arrival to its turn", 26, "4 5 28 31"],
  ["Refused", null, "0 34 16 20"],
];
for (const [label, goes, viewBox] of SAMPLES) {
  const sample = svg("svg", { viewBox, height: 24 }, mark(8, goes, (at) => at));
  find("#marks", HTMLElement).append(html("li", sample, label));
}

form.addEventListener("change", ({ target }) => target !== find("#quota", HTMLElement) && compare());
form.addEventListener("submit", (event) => {
  event.preventDefault();
  compare();
});
addEventListener("resize", draw);
