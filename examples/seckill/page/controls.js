// The rush button and the admin form.

import { askAsAdmin } from "./admin.js";
import { inWords } from "./chart.js";
import { ask, find, grouped, say } from "./common.js";

const rushButton = find("#rush button", HTMLElement);
const rushNote = find("#rush-note", HTMLElement);
const admin = find("#admin", HTMLFormElement);
const setting = find("#setting", HTMLSelectElement);
const value = find("#value", HTMLInputElement);
const adminNote = find("#admin-note", HTMLElement);

/** When this page last started a rush. Figures that were asked for earlier do not know of it. */
let started = 0;

async function showSummary() {
  const { ok, body } = await ask("rush");
  if (rushButton.ariaDisabled === "true") return;
  const summary = ok && body ? ` Its ${grouped(body.buyers)} buyers had these answers: ${inWords(body.answers)}.` : "";
  say(rushNote, `The rush is over.${summary}`);
}

/**
 * @param {import("./common.js").Stats} stats
 * @param {number} asked When.
 */
export function showControls(stats, asked) {
  admin.hidden = !stats.admin;
  find("#admin-off", HTMLElement).hidden = stats.admin;
  const wasRushing = rushButton.ariaDisabled === "true";
  if (asked < started || stats.rush === wasRushing) return;
  if (stats.rush) say(rushNote, "A rush is under way.");
  else showSummary();
  // Not `disabled`, which would take the keyboard's focus away.
  rushButton.ariaDisabled = `${stats.rush}`;
}

find("#rush", HTMLFormElement).addEventListener("submit", async (event) => {
  event.preventDefault();
  if (rushButton.ariaDisabled === "true") return;
  const { ok, body } = await ask("rush", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ buyers: find("#buyers", HTMLInputElement).valueAsNumber }),
  });
  say(rushNote, body.message, ok ? "good" : "bad");
  if (ok) [started, rushButton.ariaDisabled] = [performance.now(), "true"];
});

setting.addEventListener("change", () => {
  value.value = setting.selectedOptions[0].dataset.example ?? "";
});

admin.addEventListener("input", () => say(adminNote, ""));
admin.addEventListener("submit", async (event) => {
  event.preventDefault();
  for (const path of setting.value.split(" ")) {
    const { ok, body } = await askAsAdmin(path, { method: "PUT", body: value.value });
    if (!ok) return say(adminNote, body.message, "bad");
  }
  say(adminNote, `${setting.selectedOptions[0].text} set to ${value.value}.`, "good");
});
