// The rush button and the admin form.

import { asAdmin, ask, find, say } from "./common.js";

const rushButton = find("#rush button", HTMLElement);
const rushNote = find("#rush-note", HTMLElement);
const admin = find("#admin", HTMLFormElement);
const setting = find("#setting", HTMLSelectElement);
const value = find("#value", HTMLInputElement);

/** @param {import("./common.js").Stats} stats */
export function showControls(stats) {
  admin.hidden = !stats.admin;
  find("#admin-off", HTMLElement).hidden = stats.admin;
  if (rushButton.ariaDisabled === "true" && !stats.rush) say(rushNote, "The rush is over.");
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
});

setting.addEventListener("change", () => {
  value.value = setting.selectedOptions[0].dataset.example ?? "";
});

admin.addEventListener("submit", async (event) => {
  event.preventDefault();
  const note = find("#admin-note", HTMLElement);
  for (const path of setting.value.split(" ")) {
    const { ok, body } = await ask(`admin/${path}`, { ...asAdmin(), method: "PUT", body: value.value });
    if (!ok) return say(note, body.message, "bad");
  }
  say(note, `${setting.selectedOptions[0].text} set to ${value.value}.`, "good");
});
