// Asking the admin routes, with the token that is in the form.

import { asHeader, ask, find } from "./common.js";

const token = find("#token", HTMLInputElement);

/** The last that the sale turned down, so that the lists do not ask with it again. */
let wrongToken = "";

/** Why there is no use in asking, if there is none. */
export function tokenTrouble() {
  if (token.value === "") return "Enter the admin token above.";
  return token.value === wrongToken ? "That is not the admin token." : undefined;
}

/**
 * @param {string} path
 * @param {RequestInit} request
 */
export async function askAsAdmin(path, request = {}) {
  const sent = token.value;
  const answer = await ask(`admin/${path}`, { ...request, headers: { Authorization: `Bearer ${asHeader(sent)}` } });
  if (answer.status === 401) {
    wrongToken = sent;
    answer.body.message = sent === "" ? "Enter the admin token above." : "That is not the admin token.";
  } else if (answer.ok && sent === wrongToken) wrongToken = "";
  return answer;
}

/**
 * The space keeps a browser from taking `..` for a folder, and the sale trims it.
 * @param {string} key
 */
export const inPath = (key) => encodeURIComponent(/^\.+$/.test(key) ? `${key} ` : key);
