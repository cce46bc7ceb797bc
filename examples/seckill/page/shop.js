// The three products, and buying one.

import { asHeader, ask, find, grouped, nameIn, say } from "./common.js";

const PRODUCTS = [
  { sku: 1, name: "Headphones", outline: "M9 30v-6a15 15 0 0 1 30 0v6M9 27h7v13h-4a3 3 0 0 1-3-3zM39 27h-7v13h4a3 3 0 0 0 3-3z" },
  { sku: 2, name: "Camera", outline: "M7 15h9l3-5h10l3 5h9v23H7zM17 26a7 7 0 1 0 14 0a7 7 0 1 0-14 0" },
  { sku: 3, name: "Watch", outline: "M12 24a12 12 0 1 0 24 0a12 12 0 1 0-24 0M18 13l1-7h10l1 7M18 35l1 7h10l1-7M24 18v6l4 3" },
];

/**
 * @typedef {object} Card
 * @property {number} sku
 * @property {HTMLElement} element
 * @property {boolean} isBuying
 * @property {{code: string, came: number, ends?: number}} [refusal] The one that it shows.
 * @typedef {{orders: number[] | null, blocked: boolean, has_turn: boolean}} Standing
 */

/** The refusals that a product's stock makes neither more nor less true. */
const ABOUT_THE_BUYER = ["blocked", "no_name", "already_ordered"];

const user = find("#user", HTMLInputElement);
user.value = remembered() ?? `guest-${Math.floor(1000 + Math.random() * 9000)}`;
remembered(user.value);

/** @type {Card[]} */
const cards = PRODUCTS.map(({ sku, name, outline }) => {
  const copy = document.importNode(find("#product", HTMLTemplateElement).content, true);
  const card = { sku, element: find("article", HTMLElement, copy), isBuying: false };
  part(card, "h3").textContent = name;
  find("path", SVGElement, card.element).setAttribute("d", outline);
  part(card, "progress").ariaLabel = `${name} left`;
  part(card, "button").ariaLabel = `Buy ${name}`;
  // The second click of a double click is no second wish.
  part(card, "button").addEventListener("click", (event) => event.detail > 1 || buy(card));
  find("#products", HTMLElement).append(card.element);
  return card;
});

/** When the name or an order last changed. What was asked for earlier may be out of date. */
let changed = 0;

user.addEventListener("input", () => {
  remembered(user.value);
  changed = performance.now();
  for (const card of cards) {
    showNote(card, "");
    showOrder(card, undefined);
  }
});

/**
 * Each tab has a buyer of its own. A browser may forbid storage, and then a reload forgets them.
 * @param {string} [name]
 */
function remembered(name) {
  try {
    if (name !== undefined) sessionStorage.setItem("user", name);
    return sessionStorage.getItem("user");
  } catch {
    return null;
  }
}

/**
 * @param {Card} card
 * @param {string} selector
 */
function part(card, selector) {
  return find(selector, HTMLElement, card.element);
}

/**
 * @param {Card} card
 * @param {string} text
 * @param {Card["refusal"]} [refusal]
 */
function showNote(card, text, refusal) {
  card.refusal = refusal;
  say(part(card, ".answer"), text, refusal ? "bad" : "plain");
  countDown(card);
}

/** @param {Card} card */
function countDown(card) {
  const left = Math.ceil(((card.refusal?.ends ?? 0) - performance.now()) / 1000);
  say(part(card, "[role=timer]"), left > 0 ? `Try again in ${grouped(left)} s.` : "");
  if (left <= 0 && card.refusal?.ends) invite(card);
}

/** @param {Card} card */
function invite(card) {
  card.refusal = { code: "over", came: performance.now() };
  say(part(card, ".answer"), part(card, ".order").textContent ? "" : "You can try again now.");
  say(part(card, "[role=timer]"), "");
}

setInterval(() => cards.forEach(countDown), 200);

/**
 * @param {import("./common.js").Stats["skus"]} levels
 * @param {number} asked When.
 */
export function showStock(levels, asked) {
  for (const card of cards) {
    const level = levels?.[card.sku];
    const left = level?.stock ? `${grouped(level.stock)} left` : "Sold out";
    say(part(card, ".level"), level ? `${left} · ${grouped(level.sold)} sold` : "Stock unknown");
    const share = level?.stock ? level.stock / (level.stock + level.sold) : 0;
    find("progress", HTMLProgressElement, card.element).value = share;

    const { code = "", came = Infinity } = card.refusal ?? {};
    if (!level || came > asked || ABOUT_THE_BUYER.includes(code)) continue;
    const isSoldOut = level.stock === 0;
    if (code === "no_answer" || code.endsWith("_unavailable") || isSoldOut !== (code === "sold_out")) showNote(card, "");
  }
}

export async function showStanding() {
  const [name, asked] = [nameIn(user), performance.now()];
  if (name === "") return;
  const answer = await ask("buyer", { headers: { "User-Id": asHeader(name) } });
  if (!answer.ok || changed > asked) return;
  /** @type {Standing} */
  const { orders, blocked, has_turn } = answer.body;
  for (const card of cards) {
    if (orders && !card.isBuying) showOrder(card, orders.includes(card.sku) ? name : undefined);
    const { code = "", came = Infinity } = card.refusal ?? {};
    if (came > asked) continue;
    if (has_turn && ["blocked", "user_limit", "ip_limit"].includes(code)) invite(card);
    else if (code === "blocked" ? !blocked : code === "over" && !has_turn) showNote(card, "");
  }
}

/**
 * @param {Card} card
 * @param {string | undefined} owner
 */
function showOrder(card, owner) {
  say(part(card, ".order"), owner ? `It is yours, ${[...owner].slice(0, 64).join("")}.` : "", owner ? "good" : "plain");
}

/** @param {Card} card */
async function buy(card) {
  const name = nameIn(user);
  if (card.isBuying) return;
  if (name === "") {
    user.focus();
    return showNote(card, "Type your name first.", { code: "no_name", came: performance.now() });
  }
  card.isBuying = true;
  showNote(card, "Buying…");
  const headers = { "User-Id": asHeader(name) };
  const { ok, retryAfter, body } = await ask(`seckill/${card.sku}`, { method: "POST", headers });
  card.isBuying = false;
  if (name !== nameIn(user)) return;
  changed = performance.now();
  if (!ok) return showNote(card, body.message, { code: body.code, came: changed, ends: retryAfter && changed + retryAfter * 1000 });
  showNote(card, "");
  showOrder(card, name);
}
