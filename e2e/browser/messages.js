// What the page tells people, and that it stops when it is no longer true. It takes the sale's process id too.

import assert from "node:assert/strict";

import { change, more, page, press, see, token, total, url, visit } from "./visit.js";

const sale = Number(more[0]);

/** @param {string} name */
const card = (name) => page.locator(".product", { hasText: name });

/** @param {string | RegExp} text */
const gone = (text) => page.getByText(text).first().waitFor({ state: "detached", timeout: 15_000 });

/**
 * As another operator would.
 * @param {string} method
 * @param {string} path
 * @param {string} [body]
 */
async function elsewhere(method, path, body) {
  const response = await fetch(`${url}/admin/${path}`, { method, body, headers: { Authorization: `Bearer ${token}` } });
  assert.equal(response.status, 204);
}

async function anOrderStaysOnItsCard() {
  await page.getByLabel("Buying as").fill("bob");
  await page.getByRole("button", { name: "Buy Camera" }).dblclick();
  await see("It is yours, bob.");
  assert.doesNotMatch(await card("Camera").innerText(), /turn/);
  await press("Buy Camera");
  await see("You have had your turn");
  assert.match(await card("Camera").innerText(), /It is yours, bob/);

  await page.reload();
  await card("Camera").getByText("It is yours, bob.").waitFor();
  await page.getByLabel("Buying as").fill(" ");
  await gone("It is yours");
  await press("Buy Camera");
  await see("Type your name first.");
  await page.getByLabel("Buying as").fill("carol");
  await gone("Type your name");
}

async function aBlockIsListedAndLifted() {
  await page.getByLabel("Admin token").fill(token);
  await see("Nobody is blocked");
  await page.getByLabel("Who").fill("carol ");
  await page.keyboard.press("Enter");
  await see(/carol is blocked for \d+ s more/);
  await press("Buy Watch");
  await see("You are blocked for now.");
  await page.locator("#legend li", { hasText: "Blocked" }).getByText("1", { exact: true }).waitFor();
  await press("Lift: carol");
  await card("Watch").getByText("You can try again now.").waitFor();
  await gone(/is blocked for|Try again in/);
}

async function aQuotaOfOneKeyIsListedAndRemoved() {
  await elsewhere("PUT", "limits/sku/2", "7/min");
  await elsewhere("PUT", "limits/user/..%20", "9/min");
  for (const [key, quota] of [["2", "7/min"], ["..", "9/min"]]) {
    await see(`${key} has ${quota}`);
    await press(`Remove: ${key}`);
    await gone(`has ${quota}`);
  }
  await page.getByLabel("Admin token").fill("");
  await page.locator("#special-note").getByText("Enter the admin token").waitFor();
  await page.getByLabel("Admin token").fill(token);
}

async function aCardFollowsItsStock() {
  await elsewhere("PUT", "stock/3", "0");
  await gone("You can try again");
  await press("Buy Watch");
  await see("This product is sold out.");
  await change("All stock", "1,000");
  await card("Watch").getByText("1,000 left").waitFor();
  await gone("This product is sold out.");
}

async function eachRushHasItsOwnSummary() {
  for (const buyers of [2, 3]) {
    await page.getByLabel("Buyers, up to").fill(`${buyers}`);
    await press("Start a rush");
    await see(`Its ${buyers} buyers had these answers: ${buyers} ordered.`);
  }
  assert.equal(await total("Ordered"), 6);
}

async function aFrozenSaleDoesNotLookWell() {
  process.kill(sale, "SIGSTOP");
  try {
    await page.locator(".stale #health").getByText("The sale does not answer.").waitFor({ timeout: 15_000 });
  } finally {
    process.kill(sale, "SIGCONT");
  }
  await gone("The sale does not answer.");
  assert.equal(await page.locator(".stale").count(), 0);
}

const refusals = await visit([
  anOrderStaysOnItsCard,
  aBlockIsListedAndLifted,
  aQuotaOfOneKeyIsListedAndRemoved,
  aCardFollowsItsStock,
  eachRushHasItsOwnSummary,
  aFrozenSaleDoesNotLookWell,
]);
assert.deepEqual(refusals, ["429 /seckill/2", "429 /seckill/3", "410 /seckill/3"]);
