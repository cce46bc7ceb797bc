// The keys that are blocked or have a quota of their own, each with a button that undoes it.

import { askAsAdmin, inPath, tokenTrouble } from "./admin.js";
import { find, grouped, html, say, showRows } from "./common.js";

/** @typedef {{key: string, blocked_for: number | null, quota: string | null}} Special */

const KINDS = { user: "User", ip: "Address", sku: "Product" };
const list = find("#special", HTMLElement);
const note = find("#special-note", HTMLElement);

function newRow() {
  const undo = html("button");
  undo.addEventListener("click", async () => {
    const { ok, body } = await askAsAdmin(undo.dataset.path ?? "", { method: "DELETE" });
    say(find("#block-note", HTMLElement), ok ? "" : body.message, ok ? "plain" : "bad");
  });
  return html("li", html("span"), html("p"), undo);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Special} special
 */
function settingsOf(name, label, { key, blocked_for, quota }) {
  const path = `${name}/${inPath(key)}`;
  const block = { text: `is blocked for ${grouped(blocked_for ?? 0)} s more`, undo: "Lift", path: `blocks/${path}` };
  const own = { text: `has ${quota}`, undo: "Remove", path: `quotas/${path}` };
  return [...(blocked_for === null ? [] : [block]), ...(quota === null ? [] : [own])].map((it) => ({ ...it, label, key }));
}

/** Gives the lists, if the sale did. */
export async function showSpecial() {
  const answer = tokenTrouble() ? undefined : await askAsAdmin("special");
  /** @type {Record<string, Special[] | null> | undefined} */
  const lists = answer?.ok ? answer.body : undefined;
  const settings = Object.entries(KINDS).flatMap(([name, label]) =>
    (lists?.[name] ?? []).flatMap((special) => settingsOf(name, label, special)),
  );
  showRows(list, settings, newRow, (row, { label, key, text, undo, path }) => {
    const button = find("button", HTMLElement, row);
    say(find("span", HTMLElement, row), label);
    say(find("p", HTMLElement, row), `${key} ${text}`);
    say(button, undo);
    [button.dataset.path, button.ariaLabel] = [path, `${undo}: ${key}`];
  });
  if (!lists) say(note, tokenTrouble() ?? answer?.body.message ?? "");
  else if (lists.sku === null) say(note, "Products are left out while Redis is down.");
  else say(note, settings.length > 0 ? "" : "Nobody is blocked or has a quota of their own.");
  return lists;
}
