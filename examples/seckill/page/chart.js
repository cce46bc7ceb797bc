// Requests a second by outcome, as stacked bars. Each outcome has a texture as well as a colour.

import { find, gridStep, grouped, html, svg } from "./common.js";

/** From the bottom of a bar up. A texture is a path on a tile of 6 by 6. */
const OUTCOMES = [
  { code: "ordered", label: "Ordered", colour: "#178a56", texture: "" },
  { code: "sold_out", label: "Sold out", colour: "#74838f", texture: "M0 3h6" },
  { code: "checkout_busy", label: "Checkout busy", colour: "#c8433b", texture: "M0 0l6 6M6 0l-6 6" },
  { code: "sku_limit", label: "Refused by product", colour: "#e09a26", texture: "M-1 7l8-8M-1 1l2-2M5 7l2-2" },
  { code: "user_limit", label: "Refused by user", colour: "#2a7fc1", texture: "M2 3h2M3 2v2" },
  { code: "ip_limit", label: "Refused by address", colour: "#8a5bc0", texture: "M3 0v6" },
  { code: "blocked", label: "Blocked", colour: "#33404a", texture: "M0 3h6M3 0v6" },
  { code: "other", label: "Other answers", colour: "#7a5a40", texture: "M-1-1l8 8M5-1l2 2M-1 5l2 2" },
];
const MARGIN = { left: 44, top: 8, bottom: 22 };

const chart = find("#chart", SVGElement);
const plot = svg("g", {});
chart.append(plot);

const totals = OUTCOMES.map(({ code, label, colour, texture }) => {
  const tile = { id: code, width: 6, height: 6, patternUnits: "userSpaceOnUse" };
  const ground = svg("rect", { width: 6, height: 6, fill: colour });
  const lines = svg("path", { d: texture, stroke: "#fff", "stroke-opacity": 0.55 });
  chart.append(svg("pattern", tile, ground, lines));
  const size = { width: 18, height: 18 };
  const swatch = svg("svg", size, svg("rect", { ...size, rx: 3, fill: `url(#${code})` }));
  const total = html("b", "0");
  find("#legend", HTMLElement).append(html("li", swatch, label, total));
  return total;
});

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/**
 * One number for each of `OUTCOMES`.
 * @param {import("./common.js").Counts} counts
 */
function byOutcome(counts) {
  const named = OUTCOMES.slice(0, -1).map(({ code }) => counts[code] ?? 0);
  return [...named, sum(Object.values(counts)) - sum(named)];
}

/** @param {import("./common.js").Counts} counts */
export const inWords = (counts) =>
  byOutcome(counts)
    .flatMap((count, index) => (count > 0 ? [`${grouped(count)} ${OUTCOMES[index].label.toLowerCase()}`] : []))
    .join(", ");

/** @param {import("./common.js").Stats} stats */
export function drawChart({ answers, history }) {
  byOutcome(answers).forEach((total, index) => (totals[index].textContent = grouped(total)));
  const { width, height } = chart.getBoundingClientRect();
  if (width === 0) return;

  const bars = history.map(byOutcome);
  const highest = Math.max(5, ...bars.map(sum));
  const step = gridStep(highest);
  const top = Math.ceil(highest / step) * step;
  const pitch = (width - MARGIN.left) / bars.length;
  const scale = (height - MARGIN.top - MARGIN.bottom) / top;
  const floor = height - MARGIN.bottom;

  plot.replaceChildren();
  for (let level = 0; level <= top; level += step) {
    const y = Math.round(floor - level * scale) + 0.5;
    plot.append(
      svg("path", { class: "rule", d: `M${MARGIN.left} ${y}H${width}` }),
      svg("text", { x: MARGIN.left - 8, y: y + 4, "text-anchor": "end" }, grouped(level)),
    );
  }
  for (let ago = 0; ago <= bars.length; ago += 10) {
    const anchor = ago === 0 ? "end" : ago === bars.length ? "start" : "middle";
    const place = { x: width - ago * pitch, y: height - 4, "text-anchor": anchor };
    plot.append(svg("text", place, ago ? `${ago} s ago` : "now"));
  }
  bars.forEach((counts, second) => {
    const column = { class: "bar", x: MARGIN.left + (second + 0.08) * pitch, width: pitch * 0.84 };
    let y = floor;
    counts.forEach((count, index) => {
      if (count === 0) return;
      y -= count * scale;
      const fill = `url(#${OUTCOMES[index].code})`;
      plot.append(svg("rect", { ...column, y, height: count * scale, fill }));
    });
  });
}
