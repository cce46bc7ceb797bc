// What the other scripts share. Text only ever goes into the page as text, never as markup.

/**
 * @typedef {Record<string, number>} Counts How many answers had each code.
 * @typedef {object} Stats
 * @property {Record<string, {stock: number, sold: number}> | null} skus
 * @property {Record<string, string | number | null>} limits
 * @property {{in_use: number, waiting: number}} checkout
 * @property {"unused" | "up" | "down"} redis
 * @property {boolean} admin
 * @property {boolean} rush Whether one is under way.
 * @property {Counts} answers
 * @property {Counts[]} history
 */

const DEADLINE_MS = 60_000;

export const NO_ANSWER = "The sale does not answer.";

/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} within
 * @returns {T}
 */
export function find(selector, type, within = document) {
  const found = within.querySelector(selector);
  if (!(found instanceof type)) throw new Error(`the page has no ${selector}`);
  return found;
}

/**
 * @param {string} tag
 * @param {(Node | string)[]} children
 */
export function html(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/**
 * @param {HTMLElement} element
 * @param {string} text
 * @param {"good" | "bad" | "plain"} tone
 */
export function say(element, text, tone = "plain") {
  // A screen reader repeats a status each time it is written, changed or not.
  if (element.textContent !== text) element.textContent = text;
  element.dataset.tone = tone;
}

/** @param {number} number */
export const grouped = (number) => number.toLocaleString("en");

/**
 * A round step, of which at most five reach `highest`.
 * @param {number} highest
 */
export function gridStep(highest) {
  const power = 10 ** Math.floor(Math.log10(highest / 5));
  return power * ([1, 2, 5].find((step) => 5 * step * power >= highest) ?? 10);
}

/**
 * A header holds bytes, so text goes into one as UTF-8.
 * @param {string} text
 */
export const asHeader = (text) =>
  Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join("");

/**
 * A name as the sale reads it from a header.
 * @param {HTMLInputElement} input
 */
export const nameIn = (input) => input.value.replace(/^[ \t]+|[ \t]+$/g, "");

/**
 * Makes `list` have a row for each of the `items`. The rows stay, so that the keyboard's focus does.
 * @template T
 * @param {HTMLElement} list
 * @param {T[]} items
 * @param {() => HTMLElement} newRow
 * @param {(row: Element, item: T) => void} fill
 */
export function showRows(list, items, newRow, fill) {
  while (list.children.length > items.length) list.lastElementChild?.remove();
  while (list.children.length < items.length) list.append(newRow());
  items.forEach((item, index) => fill(list.children[index], item));
}

/**
 * Asks the sale. It never throws: a failure has a `message`, as the sale's own answers do.
 * @param {string} path
 * @param {RequestInit} request
 * @returns {Promise<{ok: boolean, status: number, retryAfter: number, body: any}>}
 */
export async function ask(path, request = {}) {
  try {
    const response = await fetch(path, { ...request, signal: AbortSignal.timeout(DEADLINE_MS) });
    const body = response.status === 204 ? {} : await response.json();
    return { ok: response.ok, status: response.status, retryAfter: Number(response.headers.get("retry-after")), body };
  } catch {
    return { ok: false, status: 0, retryAfter: 0, body: { code: "no_answer", message: NO_ANSWER } };
  }
}
