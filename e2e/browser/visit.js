// The page of a fresh sale in headless Chromium. The scripts that use this are run by the tests in
// `sale::page`, as `node SCRIPT URL ADMIN_TOKEN FOLDER_FOR_SCREENSHOTS`.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

export const [url, token, folder, ...more] = process.argv.slice(2);
const WIDE = { width: 1280, height: 800 };
const NARROW = { width: 375, height: 720 };

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const onPath = names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
  return process.env.CHROMIUM ?? onPath ?? assert.fail("put chromium on the PATH, or name it in CHROMIUM");
}

const browser = await chromium.launch({ executablePath: findChromium(), args: ["--disable-gpu", "--disable-quic"] });
export const page = await browser.newPage({ viewport: WIDE });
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
export const see = (text) => page.getByText(text).first().waitFor();

/** @param {string} name */
export const press = (name) => page.getByRole("button", { name }).press("Enter");

/** @param {string} label */
export async function total(label) {
  const text = await page.locator("#legend li", { hasText: label }).locator("b").innerText();
  return Number(text.replaceAll(",", ""));
}

/** @param {string} name */
export async function photograph(name) {
  await page.evaluate(() => document.activeElement instanceof HTMLElement && document.activeElement.blur());
  const devTools = await page.context().newCDPSession(page);
  /** @param {number} standard */
  const setTextSize = (standard) => devTools.send("Page.setFontSizes", { fontSizes: { standard } });
  for (const [suffix, size] of Object.entries({ "": WIDE, "-narrow": NARROW, "-large-text": NARROW })) {
    await page.setViewportSize(size);
    await setTextSize(suffix === "-large-text" ? 32 : 16);
    await page.waitForResponse("**/stats");
    await page.waitForResponse("**/stats");
    assert.equal(await page.locator("html").evaluate((it) => getComputedStyle(it).fontSize), suffix === "-large-text" ? "30px" : "15px");
    const tooWide = await page.locator("html, nav a, .card").evaluateAll((boxes) =>
      boxes.filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.textContent?.trim().slice(0, 40)),
    );
    // A picture of the full page would put the size of the text back.
    await page.setViewportSize({ ...size, height: await page.evaluate(() => document.documentElement.scrollHeight) });
    await page.screenshot({ path: join(folder, `${name}${suffix}.png`) });
    assert.deepEqual(tooWide, [], `${name}${suffix} does not fit`);
  }
  await setTextSize(16);
  await page.setViewportSize(WIDE);
}

/**
 * @param {string} label
 * @param {string} value
 */
export async function change(label, value) {
  await page.locator("#setting").selectOption({ label });
  await page.getByLabel("New value").fill(value);
  await press("Apply");
}

/**
 * Opens the page, takes the `steps`, and gives the 4xx answers that they met.
 * @param {(() => Promise<void>)[]} steps
 */
export async function visit(steps) {
  try {
    await page.goto(url);
    for (const step of steps) await step();
    assert.deepEqual(problems, []);
    return refusals;
  } finally {
    await browser.close();
  }
}
