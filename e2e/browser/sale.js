// A tour of all three views, with screenshots.

import assert from "node:assert/strict";

import { change, page, photograph, press, see, token, total, visit } from "./visit.js";

const MARKUP = "<img src=x onerror=alert(1)><b>Zoë 王</b>";

async function buyWithTheKeyboard() {
  await see("100 left · 0 sold");
  await see("One process, no Redis");
  await page.getByLabel("Buying as").fill(MARKUP);
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await see(`It is yours, ${MARKUP}.`);
  assert.equal(await page.locator("#products img, #products b").count(), 0);
  await see("99 left · 1 sold");
}

async function beRefusedWithACountdown() {
  await press("Buy Camera");
  await see("You have had your turn");
  const timer = page.getByRole("timer").filter({ hasText: /^Try again in \d+ s\.$/ });
  const seconds = async () => Number((await timer.innerText()).replace(/\D/g, ""));
  const first = await seconds();
  await timer.filter({ hasNotText: ` ${first} s` }).waitFor();
  assert.ok((await seconds()) < first);
}

async function rushUntilSoldOut() {
  await page.getByLabel("Buying as").fill("alice");
  await press("Buy Headphones");
  await see("It is yours, alice.");
  await press("Start a rush");
  await see("1500 buyers arrive");
  await page.getByText("Sold out · 100 sold").nth(2).waitFor();
  await page.locator("#legend li", { hasText: "Ordered" }).getByText("300").waitFor();
  await page.waitForFunction(() => {
    const seconds = [...document.querySelectorAll("#chart .bar")].map((bar) => bar.getAttribute("x"));
    return new Set(seconds).size >= 8;
  });
  await see(/The rush is over. Its 1,500 buyers had these answers: 298 ordered, [\d,]+ sold out/);
  for (const label of ["Sold out", "Refused by product", "Refused by user"]) {
    assert.ok((await total(label)) > 1, label);
  }
}

async function blockWhoIsRefusedMost() {
  await see("Enter the admin token above");
  await page.getByLabel("Admin token").fill("wrong");
  await page.locator("#refused-note").getByText("That is not the admin token.").waitFor();
  await change("All stock", "400");
  await page.locator("#admin-note").getByText("That is not the admin token.").waitFor();
  assert.equal(await page.locator("#refused li").count(), 0);

  await page.getByLabel("Admin token").fill(token);
  await see("The counts are approximate");
  await page.locator("#refused").getByRole("button", { name: MARKUP }).press("Enter");
  await page.keyboard.press("Enter");
  await see(`${MARKUP} is blocked for 60 s.`);
  assert.equal(await page.locator("#lists img").count(), 0);
  await press("Buy Headphones");
  await see("You are blocked for now.");
  await press("Unblock");
  await see(`${MARKUP} has been unblocked.`);
}

async function restockAndTightenAQuota() {
  await change("Address quota", "5/mnth");
  await see(/invalid quota.*mnth/);
  await change("All stock", "400");
  await page.getByText(/[34]\d\d left/).nth(2).waitFor();
  await change("Address quota", "150/s");
  await page.locator("#limit-ip", { hasText: "150/s" }).waitFor();

  assert.equal(await total("Refused by address"), 0);
  await press("Buy Camera");
  await see("You have had your turn");
  await press("Start a rush");
  await page.locator('#chart .bar[fill="url(#ip_limit)"]').nth(2).waitFor();
}

async function compareTheAlgorithms() {
  await page.getByRole("link", { name: "Algorithms" }).press("Enter");
  /** @param {string} name */
  const row = (name) => page.locator(".row", { has: page.getByRole("heading", { name }) });
  await row("Fixed window").getByText("20 passed, 0 delayed, 1 refused").waitFor();
  assert.equal(await row("Sliding window").locator(".passed").count(), 11);
  assert.equal(await row("Sliding window").locator(".refused").count(), 10);
  assert.ok((await row("Leaky bucket").locator(".delayed").count()) > 10);
  await see(/starts afresh at its edge, so it lets 19 through within 1 s, and the sliding window 10/);
  await photograph("algorithms");

  await page.getByLabel("Arrivals").selectOption("steady");
  await see("60 requests");
  await page.getByLabel("Quota, up to").fill("5/min burst=2");
  await press("Compare");
  await row("Your quota").getByText("5/min burst=2").waitFor();
  await page.getByLabel("Quota, up to").fill("101/s");
  await press("Compare");
  await see("use a count of 1 to 100");
}

async function playAnOverload() {
  await page.getByRole("link", { name: "Overload" }).press("Enter");
  /** @param {string} name */
  const served = async (name) =>
    Number((await page.locator("#runs tr", { hasText: name }).locator("td").first().innerText()).replaceAll(",", ""));
  assert.ok((await served("Adaptive")) > 1.3 * (await served("Fixed at 20")));
  assert.ok((await served("Fixed at 20")) > 2 * (await served("No limit")));
  // A second in which nobody is served has no latency.
  assert.match((await page.locator("#plot-latency .adaptive").getAttribute("d")) ?? "", /^([ML][\d. ]+){55,60}$/);
  for (const plot of ["goodput", "limit"]) {
    assert.match((await page.locator(`#plot-${plot} .adaptive`).getAttribute("d")) ?? "", /^M[\d. ]+(L[\d. ]+){59}$/);
  }
  const rows = await page.locator("#runs tr").evaluateAll((rows) =>
    rows.map((row) => [...row.querySelectorAll("td")].map((cell) => Number(cell.textContent?.replace(/\D/g, "")))),
  );
  const crowds = new Set(rows.map(([served, refused, late]) => served + refused + late));
  assert.equal(crowds.size, 1);
  assert.ok(rows.every(([, , , mean, worst]) => mean >= 100 && worst >= mean));
  await see(`Each run meets the same ${[...crowds][0].toLocaleString("en")} requests`);
  await photograph("overload");

  await page.getByLabel("Load, 0.5").fill("0.5");
  assert.equal(await page.locator("#runs tr, .plots path").count(), 0);
  await page.getByRole("combobox", { name: "Scene" }).selectOption("flood");
  await page.locator("#runs tr", { hasText: "No limit" }).locator("td").nth(2).getByText("0", { exact: true }).waitFor();
  await see("The workers keep up");
}

const refusals = await visit([
  buyWithTheKeyboard,
  beRefusedWithACountdown,
  blockWhoIsRefusedMost,
  rushUntilSoldOut,
  restockAndTightenAQuota,
  () => photograph("sale"),
  compareTheAlgorithms,
  playAnOverload,
]);
assert.deepEqual(refusals, [
  ...["429 /seckill/2", "401 /admin/refused", "401 /admin/stock/1", "429 /seckill/1"],
  ...["400 /admin/limits/ip", "429 /seckill/2", "400 /compare"],
]);
