// Switches between the views, and keeps the sale's figures fresh.

import { showAdminLists } from "./blocks.js";
import { drawChart } from "./chart.js";
import { NO_ANSWER, ask, find, grouped, say } from "./common.js";
import { compare } from "./compare.js";
import { showControls } from "./controls.js";
import { play } from "./overload.js";
import { showStanding, showStock } from "./shop.js";

const REFRESH_MS = 300;
/** The figures may have to wait a second for a Redis that has just failed. */
const SILENCE_MS = 3_000;
const VIEWS = ["sale", "algorithms", "overload"];
const health = find("#health", HTMLElement);

function showView() {
  const current = VIEWS.find((view) => location.hash === `#${view}`) ?? "sale";
  for (const view of VIEWS) {
    find(`#${view}-view`, HTMLElement).hidden = view !== current;
    find(`#to-${view}`, HTMLElement).ariaCurrent = view === current ? "page" : null;
  }
  if (current === "algorithms") compare();
  if (current === "overload") play();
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

function showSilence() {
  say(health, NO_ANSWER, "bad");
  document.body.classList.add("stale");
}

async function refresh() {
  const [asked, alarm] = [performance.now(), setTimeout(showSilence, SILENCE_MS)];
  const [{ ok, body }] = await Promise.all([ask("stats"), showStanding()]);
  clearTimeout(alarm);
  setTimeout(refresh, REFRESH_MS);
  if (!ok) return showSilence();
  document.body.classList.remove("stale");
  showStock(body.skus, asked);
  showLimits(body);
  showControls(body, asked);
  drawChart(body);
  showAdminLists(body);
}

addEventListener("hashchange", showView);
showView();
refresh();
