// Who is refused most, and the form that blocks them.

import { ask, asAdmin, find, grouped, html, say } from "./common.js";

const KINDS = { user: "User", ip: "Address" };
const lists = find("#refused", HTMLElement);
const listsNote = find("#refused-note", HTMLElement);
const kind = find("#block-kind", HTMLSelectElement);
const key = find("#block-key", HTMLInputElement);
const token = find("#token", HTMLInputElement);

/** Whether the token has been entered, and is not known to be wrong. */
let mayAsk = false;
token.addEventListener("input", () => (mayAsk = false));
token.addEventListener("change", () => (mayAsk = true));

/**
 * @param {string} name
 * @param {string} label
 */
function newRow(name, label) {
  const who = html("button");
  who.addEventListener("click", () => {
    [kind.value, key.value] = [name, who.textContent ?? ""];
    key.focus();
  });
  return html("li", html("span", label), who, html("b"));
}

/** @param {import("./common.js").Stats} stats */
export async function showMostRefused(stats) {
  find("#blocks", HTMLElement).hidden = !stats.admin;
  const sent = token.value;
  const { ok, status, body } = mayAsk ? await ask("admin/refused", asAdmin()) : { ok: false, status: 0, body: {} };
  if (status === 401 && sent === token.value) mayAsk = false;
  lists.hidden = !ok;
  if (!ok) return say(listsNote, "Enter the admin token above to see who.");
  say(listsNote, body.user.length + body.ip.length > 0 ? "Pick one, or type a name." : "Nobody has been refused.");
  for (const [name, label] of Object.entries(KINDS)) {
    // The rows stay, so that the keyboard's focus does.
    const list = find(`#refused-${name}`, HTMLElement);
    while (list.children.length > body[name].length) list.lastElementChild?.remove();
    while (list.children.length < body[name].length) list.append(newRow(name, label));
    for (const [index, row] of [...list.children].entries()) {
      say(find("button", HTMLElement, row), body[name][index].key);
      say(find("b", HTMLElement, row), grouped(body[name][index].refusals));
    }
  }
}

find("#block", HTMLFormElement).addEventListener("submit", async (event) => {
  event.preventDefault();
  const method = event.submitter instanceof HTMLButtonElement ? event.submitter.value : "PUT";
  const [who, seconds] = [key.value, find("#block-seconds", HTMLInputElement).value];
  const path = `admin/blocks/${kind.value}/${encodeURIComponent(who)}`;
  const { ok, body } = await ask(path, { ...asAdmin(), method, body: seconds });
  const done = method === "PUT" ? `${who} is blocked for ${seconds} s.` : `${who} is not blocked.`;
  say(find("#block-note", HTMLElement), ok ? done : body.message, ok ? "good" : "bad");
});
