// Who is refused most, and the form that blocks them.

import { askAsAdmin, inPath, tokenTrouble } from "./admin.js";
import { find, grouped, html, nameIn, say, showRows } from "./common.js";
import { showSpecial } from "./special.js";

const KINDS = { user: "User", ip: "Address" };
const listsNote = find("#refused-note", HTMLElement);
const blockNote = find("#block-note", HTMLElement);
const kind = find("#block-kind", HTMLSelectElement);
const key = find("#block-key", HTMLInputElement);

/** The lists come from the sale one request at a time. */
let isAsking = false;

/**
 * The block that the note tells of.
 * @type {{name: string, who: string} | undefined}
 */
let told;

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

async function showMostRefused() {
  const answer = tokenTrouble() ? undefined : await askAsAdmin("refused");
  /** @type {Record<string, {key: string, refusals: number}[]>} */
  const lists = answer?.ok ? answer.body : { user: [], ip: [] };
  for (const [name, label] of Object.entries(KINDS)) {
    showRows(find(`#refused-${name}`, HTMLElement), lists[name], () => newRow(name, label), (row, { key, refusals }) => {
      say(find("button", HTMLElement, row), key);
      say(find("b", HTMLElement, row), grouped(refusals));
    });
  }
  if (!answer?.ok) say(listsNote, tokenTrouble() ?? answer?.body.message ?? "");
  else if (lists.user.length + lists.ip.length === 0) say(listsNote, "Nobody has been refused.");
  else say(listsNote, "The counts are approximate. Pick one, or type a name.");
}

/** @param {import("./common.js").Stats} stats */
export async function showAdminLists(stats) {
  find("#lists", HTMLElement).hidden = !stats.admin;
  if (isAsking || !stats.admin) return;
  isAsking = true;
  const block = told;
  await showMostRefused();
  const lists = await showSpecial();
  isAsking = false;
  if (!block || block !== told || !lists) return;
  // The sale may spell an address in another way.
  const isStill = lists[block.name]?.some((it) => it.blocked_for !== null && (block.name === "ip" || it.key === block.who));
  if (!isStill) forgetNote();
}

function forgetNote() {
  told = undefined;
  say(blockNote, "");
}

find("#token", HTMLElement).addEventListener("input", forgetNote);
find("#block", HTMLElement).addEventListener("input", forgetNote);
find("#block", HTMLFormElement).addEventListener("submit", async (event) => {
  event.preventDefault();
  forgetNote();
  const method = event.submitter instanceof HTMLButtonElement ? event.submitter.value : "PUT";
  const [name, who, seconds] = [kind.value, nameIn(key), find("#block-seconds", HTMLInputElement).value];
  if (who === "") return say(blockNote, "Type a name or an address first.", "bad");
  const { ok, body } = await askAsAdmin(`blocks/${name}/${inPath(who)}`, { method, body: seconds });
  if (ok && method === "PUT") told = { name, who };
  const done = method === "PUT" ? `${who} is blocked for ${seconds} s.` : `${who} has been unblocked.`;
  say(blockNote, ok ? done : body.message, ok ? "good" : "bad");
});
