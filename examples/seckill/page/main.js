// Switches between the two views, and keeps the sale's figures fresh.

import { drawChart } from "./chart.js";
import { ask, find, grouped, say } from "./common.js";
import { compare } from "./compare.js";
import { showControls } from "./controls.js";
import { showStock } from "./shop.js";

const REFRESH_MS = 300;
const health = find("#health", HTMLElement);

function showView() {
  const current = location.hash === "#algorithms" ? "algorithms" : "sale";
  for (const view of ["sale", "algorithms"]) {
    find(`#${view}-view`, HTMLElement).hidden = view !== current;
    find(`#to-${view}`, HTMLElement).ariaCurrent = view === current ? "page" : null;
  }
  if (current === "algorithms") compare();
}

/** @param {import("./common.js").Stats} stats */
function showLimits({ limits, checkout, redis }) {
  for (const [name, limit] of Object.entries(limits)) {
    say(find(`#limit-${name}`, HTMLElement), `${limit ?? "unknown"}`);
  }
  say(find("#in-use", HTMLElement), `${checkout.in_use} of ${limits.checkout ?? "?"}`);
  say(find("#waiting", HTMLElement), grouped(checkout.waiting));
  find("#slots", HTMLProgressElement).value = checkout.in_use / (Number(limits.checkout) || 1);
  if (redis === "unused") say(health, "One process, no Redis");
  else say(health, `Redis is ${redis}`, redis === "up" ? "good" : "bad");
}

async function refresh() {
  const { ok, body } = await ask("stats");
  setTimeout(refresh, REFRESH_MS);
  if (!ok) return say(health, body.message, "bad");
  showStock(body.skus);
  showLimits(body);
  showControls(body);
  drawChart(body);
}

addEventListener("hashchange", showView);
showView();
refresh();
