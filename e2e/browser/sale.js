// Drives the page of a fresh sale in headless Chromium, and saves screenshots.
// Usage: node sale.js URL ADMIN_TOKEN FOLDER. The test `sale::page` starts the sale and runs this.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

const [url, token, folder] = process.argv.slice(2);
const WIDE = { width: 1280, height: 800 };
const NARROW = { width: 375, height: 720 };

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const onPath = names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
  return process.env.CHROMIUM ?? onPath ?? assert.fail("put chromium on the PATH, or name it in CHROMIUM");
}

const browser = await chromium.launch({ executablePath: findChromium(), args: ["--disable-gpu", "--disable-quic"] });
const page = await browser.newPage({ viewport: WIDE });
page.setDefaultTimeout(60_000);

/** @type {string[]} */
const problems = [];
/** @type {string[]} */
const refusals = [];
page.on("pageerror", (error) => problems.push(error.message));
page.on("request", (request) => request.url().startsWith(url) || problems.push(`asked for ${request.url()}`));
page.on("console", (message) => {
  // Chromium itself notes every 4xx answer. Those are matched with the refusals provoked here.
  const status = /^Failed to load resource: .* status of (4\d\d)/.exec(message.text())?.[1];
  if (status) refusals.push(`${status} ${new URL(message.location().url).pathname}`);
  else if (["error", "warning"].includes(message.type())) problems.push(message.text());
});

/** @param {string | RegExp} text */
const see = (text) => page.getByText(text).first().waitFor();

/** @param {string} name */
const press = (name) => page.getByRole("button", { name }).press("Enter");

/** @param {string} label */
async function total(label) {
  const text = await page.locator("#legend li", { hasText: label }).locator("b").innerText();
  return Number(text.replaceAll(",", ""));
}

/** @param {string} name */
async function photograph(name) {
  await page.locator(":focus").blur();
  for (const [suffix, size] of Object.entries({ "": WIDE, "-narrow": NARROW })) {
    await page.setViewportSize(size);
    await page.waitForResponse("**/stats");
    await page.waitForResponse("**/stats");
    const overflow = await page.evaluate(() => document.documentElement.scrollWidth - innerWidth);
    assert.equal(overflow, 0, `${name}${suffix} scrolls sideways`);
    await page.screenshot({ path: join(folder, `${name}${suffix}.png`), fullPage: true });
  }
  await page.setViewportSize(WIDE);
}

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
  await see("The rush is over.");
  for (const label of ["Sold out", "Refused by product", "Refused by user"]) {
    assert.ok((await total(label)) > 1, label);
  }
}

/**
 * @param {string} label
 * @param {string} value
 */
async function change(label, value) {
  await page.locator("#setting").selectOption({ label });
  await page.getByLabel("New value").fill(value);
  await press("Apply");
}

/** @param {string} text */
async function enterToken(text) {
  await page.getByLabel("Admin token").fill(text);
  await Promise.all([page.waitForResponse("**/admin/refused"), page.keyboard.press("Tab")]);
}

async function blockWhoIsRefusedMost() {
  await see("Enter the admin token above");
  await enterToken("wrong");
  await change("All stock", "400");
  await see("Send the admin token");
  assert.equal(await page.locator("#refused li").count(), 0);

  await enterToken(token);
  await page.locator("#refused").getByRole("button", { name: MARKUP }).press("Enter");
  await page.keyboard.press("Enter");
  await see(`${MARKUP} is blocked for 60 s.`);
  assert.equal(await page.locator("#blocks img").count(), 0);
  await press("Buy Headphones");
  await see("You are blocked for now.");
  await press("Unblock");
  await see(`${MARKUP} is not blocked.`);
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
  await photograph("overload");

  await page.getByLabel("Load, 0.5").fill("0.5");
  await page.getByRole("combobox", { name: "Scene" }).selectOption("flood");
  await page.locator("#runs tr", { hasText: "No limit" }).locator("td").last().getByText("0", { exact: true }).waitFor();
}

try {
  await page.goto(url);
  await buyWithTheKeyboard();
  await beRefusedWithACountdown();
  await blockWhoIsRefusedMost();
  await rushUntilSoldOut();
  await restockAndTightenAQuota();
  await photograph("sale");
  await compareTheAlgorithms();
  await playAnOverload();
  assert.deepEqual(problems, []);
  const provoked = [
    ...["429 /seckill/2", "401 /admin/refused", "401 /admin/stock/1", "429 /seckill/1"],
    ...["400 /admin/limits/ip", "429 /seckill/2", "400 /compare"],
  ];
  // The list may be asked for again before the first answer is there.
  assert.deepEqual(refusals.filter((it, at) => !it.endsWith("/refused") || refusals.indexOf(it) === at), provoked);
} finally {
  await browser.close();
}
