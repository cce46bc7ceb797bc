// The three products, and buying one.

import { asHeader, ask, find, grouped, say } from "./common.js";

const PRODUCTS = [
  { sku: 1, name: "Headphones", outline: "M9 30v-6a15 15 0 0 1 30 0v6M9 27h7v13h-4a3 3 0 0 1-3-3zM39 27h-7v13h4a3 3 0 0 0 3-3z" },
  { sku: 2, name: "Camera", outline: "M7 15h9l3-5h10l3 5h9v23H7zM17 26a7 7 0 1 0 14 0a7 7 0 1 0-14 0" },
  { sku: 3, name: "Watch", outline: "M12 24a12 12 0 1 0 24 0a12 12 0 1 0-24 0M18 13l1-7h10l1 7M18 35l1 7h10l1-7M24 18v6l4 3" },
];

const user = find("#user", HTMLInputElement);
user.value = `guest-${Math.floor(1000 + Math.random() * 9000)}`;

/** @type {Map<Element, ReturnType<typeof setTimeout>>} */
const countdowns = new Map();

const cards = PRODUCTS.map(({ sku, name, outline }) => {
  const copy = document.importNode(find("#product", HTMLTemplateElement).content, true);
  const card = find("article", HTMLElement, copy);
  find("h3", HTMLElement, card).textContent = name;
  find("path", SVGElement, card).setAttribute("d", outline);
  find("progress", HTMLElement, card).ariaLabel = `${name} left`;
  const button = find("button", HTMLElement, card);
  button.ariaLabel = `Buy ${name}`;
  button.addEventListener("click", () => buy(sku, card));
  find("#products", HTMLElement).append(card);
  return { sku, card };
});

/** @param {import("./common.js").Stats["skus"]} levels */
export function showStock(levels) {
  for (const { sku, card } of cards) {
    const level = levels?.[sku];
    const left = level?.stock ? `${grouped(level.stock)} left` : "Sold out";
    const text = level ? `${left} · ${grouped(level.sold)} sold` : "Stock unknown";
    say(find(".level", HTMLElement, card), text);
    const share = level?.stock ? level.stock / (level.stock + level.sold) : 0;
    find("progress", HTMLProgressElement, card).value = share;
  }
}

/**
 * @param {number} sku
 * @param {HTMLElement} card
 */
async function buy(sku, card) {
  const status = find("[role=status]", HTMLElement, card);
  const timer = find("[role=timer]", HTMLElement, card);
  countDown(timer, 0);
  say(status, "Buying…");
  const headers = { "User-Id": asHeader(user.value) };
  const { ok, retryAfter, body } = await ask(`seckill/${sku}`, { method: "POST", headers });
  say(status, body.message, ok ? "good" : "bad");
  countDown(timer, retryAfter, () => say(status, "You can try again now."));
}

/**
 * Replaces the countdown that `timer` shows. Zero seconds clears it.
 * @param {HTMLElement} timer
 * @param {number} seconds
 * @param {() => void} onEnd
 */
function countDown(timer, seconds, onEnd = () => {}) {
  clearTimeout(countdowns.get(timer));
  const end = performance.now() + seconds * 1000;
  const tick = () => {
    const left = Math.ceil((end - performance.now()) / 1000);
    say(timer, left > 0 ? `Try again in ${grouped(left)} s.` : "");
    if (left > 0) countdowns.set(timer, setTimeout(tick, 200));
    else if (seconds > 0) onEnd();
  };
  tick();
}
