// Drives one page in headless Chromium: a JSON command a line in, a JSON reply a line out.
const readline = require("node:readline");
const { chromium } = require("playwright-core");

async function main(executablePath, patience) {
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"], timeout: patience });
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  page.setDefaultTimeout(patience);

  const requests = [];
  const faults = [];
  page.on("request", (request) => requests.push(request.url()));
  page.on("pageerror", (error) => faults.push(String(error)));
  page.on("console", (message) => {
    // Violations of the content security policy arrive here too.
    if (message.type() === "error" && !message.text().startsWith("Failed to load resource")) faults.push(message.text());
  });

  const operations = {
    open: async (url) => String((await page.goto(url)).status()),
    click: (selector) => page.click(selector),
    fill: (selector, text) => page.fill(selector, text),
    press: (key) => page.keyboard.press(key),
    see: (selector, text) => page.locator(`${selector} >> visible=true`).filter({ hasText: text }).first().waitFor(),
    evaluate: async (expression) => String(await page.evaluate(expression)),
    // The page's policy forbids the eval that waitForFunction needs.
    until: async (expression, want) => {
      const deadline = Date.now() + patience;
      for (let got; (got = String(await page.evaluate(expression))) !== want; await page.waitForTimeout(50)) {
        if (Date.now() > deadline) throw new Error(`it is still ${JSON.stringify(got)}`);
      }
    },
    focus: (selector) => page.focus(selector),
    resize: (width) => page.setViewportSize({ width: Number(width), height: 800 }),
    requests: () => requests.join("\n"),
    faults: () => faults.join("\n"),
  };
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [operation, ...args] = JSON.parse(line);
    try {
      console.log(JSON.stringify({ result: (await operations[operation](...args)) ?? "" }));
    } catch (error) {
      console.log(JSON.stringify({ error: `${error.message}\nThe page says:\n${await page.innerText("body")}` }));
    }
  }
  await browser.close();
}

main(process.argv[2], Number(process.argv[3]));
