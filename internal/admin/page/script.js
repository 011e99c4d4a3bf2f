const refreshMillis = 2000;
const pageSize = 10;
const day = 86400e3;

const $ = (selector, root = document) => root.querySelector(selector);

// Children that are strings become text nodes: nothing on this page is ever parsed as markup.
function el(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

// A peer's text shows its invisible characters, and cannot reorder the text around it.
const visible = (text) => text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0).toString(16)}}`);
const foreign = (text, className = "") => el("bdi", className, visible(text));

// Leaves what has not changed alone, so that a selection survives and screen readers stay quiet.
function fill(parent, ...children) {
  children.forEach((child, i) => {
    const fresh = typeof child === "string" ? new Text(child) : child;
    const old = parent.childNodes[i];
    if (!old) parent.append(fresh);
    else if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

const number = (n) => n.toLocaleString("en", { maximumFractionDigits: n < 10 ? 1 : 0 });
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, n)) / 10));
  return `${number(n / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(millis) {
  if (millis >= 2 * day) return count(Math.floor(millis / day), "day");
  const seconds = Math.max(0, Math.floor(millis / 1000));
  if (seconds >= 7200) return `${Math.floor(seconds / 3600)} h`;
  return seconds >= 120 ? `${Math.floor(seconds / 60)} min` : `${seconds} s`;
}

// The overview

function showState(tone, word, alerts) {
  $("#state").className = `pill ${tone}`;
  fill($("#state"), word);
  fill($("#alerts"), ...alerts.map(([tone, title, text]) => el("div", `alert ${tone}`, el("b", "", title), el("p", "", text))));
}

function showStatus(status, now) {
  const alerts = [
    status.not_ready && ["bad", "The gateway is not ready", `New clients cannot connect: ${status.not_ready}.`],
    status.reload_problem && ["warn", "The last reload failed; the previous settings stay in force",
      status.reload_problem.split("\n").map(visible).join("\n")],
    status.redis_down && ["warn", "Redis is down", "Until it is back, connection limits and login back-off hold for each gateway alone."],
  ].filter(Boolean);
  showState(...(status.not_ready ? ["bad", "Not ready"] : ["good", "Ready"]), alerts);
  fill($("#about"), `${status.listeners.join(", ")} · up ${duration(now - Date.parse(status.started))}`);
  $("h1").title = status.version;

  const totals = status.history.at(-1);
  fill($("#open"), number(status.connections));
  fill($("#capacity"), `of at most ${number(status.max_connections)} · ${number(status.pending_handshakes)} connecting`);
  fill($("#totals"), `${number(totals.admitted)} admitted since the start`);
  plot($("#decisions"), status.history, 10, number, [["admitted", "admitted", "blue"], ["refused", "refused", "bad"]]);
  plot($("#traffic"), status.history, 1024, bytes, [["bytes_in", "in", "blue"], ["bytes_out", "out", "teal"]]);

  fill($("#refusals"), ...foldRepeats(status.refusals).map((refusal) => refusalItem(refusal, now)));
  const downFirst = status.upstreams.sort((a, b) => !a.problem - !b.problem);
  fill($("#upstreams"), ...downFirst.map(upstreamItem));
  const soonestFirst = status.certificates.sort((a, b) => Date.parse(a.not_after) - Date.parse(b.not_after));
  fill($("#certificates"), ...soonestFirst.map((certificate) => certificateItem(certificate, now)));
}

// Returns the least of 1, 2, 5, 10, ... times a power of base that holds the peak.
function roundUp(peak, base) {
  for (let unit = 1; ; unit *= base) {
    const step = [1, 2, 5, 10, 20, 50, 100, 200, 500].find((step) => step < base && step * unit >= peak);
    if (step) return step * unit;
  }
}

function plot(card, history, base, format, series) {
  const times = history.map((sample) => Date.parse(sample.time));
  const minutes = Math.max(1, Math.ceil((times.at(-1) - times[0]) / 60e3 - 0.05));
  const lines = series.map(([key, label, colour]) => {
    const rates = history.slice(1).map((sample, i) => (1000 * (sample[key] - history[i][key])) / Math.max(1, times[i + 1] - times[i]));
    return { rates, colour, legend: `${format(rates.at(-1) ?? 0)}/s ${label}` };
  });
  const top = roundUp(Math.max(...lines.flatMap((line) => line.rates)), base);
  const x = (i) => Math.max(0, 100 - (times.at(-1) - times[i + 1]) / (minutes * 600));
  const shape = (tag, colour, points) => {
    const element = document.createElementNS($("svg").namespaceURI, tag);
    element.setAttribute("class", colour);
    element.setAttribute("points", points.join(" "));
    return element;
  };
  fill($("svg", card), ...lines.filter((line) => line.rates.length).flatMap(({ rates, colour }) => {
    const points = rates.map((rate, i) => [x(i), 100 - (100 * rate) / top]);
    return [shape("polygon", colour, [[x(0), 100], ...points, [100, 100]]), shape("polyline", colour, points)];
  }));
  $("svg", card).ariaLabel = `Rates over ${count(minutes, "minute")}, now ${lines.map((line) => line.legend).join(" and ")}`;
  fill($(".legend", card), ...lines.map((line) => el("span", `dot ${line.colour}`, line.legend)));
  fill($(".top", card), `${format(top)}/s`);
  fill($(".axis span", card), `${minutes} min ago`);
}

const refusalTitles = {
  capacity: "Gateway full", proxy: "Bad PROXY header", tls: "TLS failed", origin: "Origin not allowed",
  protocol: "Protocol error", timeout: "Too slow", abandoned: "Client gave up", route: "Unknown hostname",
  credentials: "Login refused", backoff: "Too many failed logins", identity_source: "Login could not be checked",
  policy: "Not allowed to connect", limit: "Too many connections", upstream: "Broker problem",
  shutdown: "Shutting down", internal: "Fault in the gateway",
  send: "Not allowed to send", receive: "Not allowed to receive", message: "Message refused",
  message_size: "Message too large", user_id: "Wrong user-id", transaction: "Transaction refused",
};

// One client that keeps retrying takes one line.
function foldRepeats(refusals) {
  const folded = new Map();
  for (const refusal of refusals) {
    const host = refusal.address.replace(/:\d+$/, "");
    const key = JSON.stringify([host, refusal.user, refusal.route, refusal.kind, refusal.reason]);
    if (!folded.has(key)) folded.set(key, { ...refusal, host, times: 0 });
    folded.get(key).times++;
  }
  return [...folded.values()];
}

const item = (main, aside, detail) => el("li", "", el("span", "", ...main), aside, el("p", "", visible(detail)));

function refusalItem({ kind, user, host, route, reason, time, times }, now) {
  const where = ` from ${host}${route ? ` on route ${route}` : ""}`;
  const when = `${times > 1 ? `${times} times, last ` : ""}${duration(now - Date.parse(time))} ago`;
  return item([el("b", "", refusalTitles[kind] ?? kind), user && " · ", foreign(user), el("span", "quiet", where)], el("span", "quiet", when), reason);
}

function upstreamItem({ url, route, problem, connections, addresses = [] }) {
  const state = problem ? el("span", "dot bad", "down") : el("span", "dot good", "up");
  const down = addresses.filter(address => address.problem).map(address => `${address.ip} is down: ${address.problem}`);
  return item([foreign(url)], state, `${route} · ${problem ?? [count(connections, "connection"), ...down].join(" · ")}`);
}

function certificateItem({ subject, route, use, not_after }, now) {
  const left = Date.parse(not_after) - now;
  const expiry = left < 0
    ? el("span", "dot bad", `expired ${duration(-left)} ago`)
    : el("span", left < 14 * day ? "dot warn" : "quiet", `${duration(left)} left`);
  return item([foreign(subject)], expiry, `${route} · shown to ${use === "server" ? "clients" : "brokers"} · until ${not_after.slice(0, 10)}`);
}

// Connections

let cursors = []; // where each page after the first, up to the one shown, begins
let nextCursor;
let closing; // the ID that the dialog asks about

function showConnections(page, now) {
  const body = $("#connections");
  const rows = new Map([...body.rows].map((row) => [Number(row.dataset.id), row]));
  for (const [id, row] of rows) {
    if (page.connections.some((c) => c.id === id)) continue;
    if (row.contains(document.activeElement)) $("#filter").focus({ preventScroll: true });
    row.remove();
  }
  // A row that stays is never moved or rebuilt, so that it keeps the keyboard's focus.
  page.connections.forEach((c, i) => {
    const row = rows.get(c.id) ?? body.insertBefore(connectionRow(c), body.rows[i] ?? null);
    fill($("[data-label=age]", row), duration(now - Date.parse(c.since)));
    fill($("[data-label=in]", row), bytes(c.bytes_in));
    fill($("[data-label=out]", row), bytes(c.bytes_out));
  });

  const shown = page.connections.length;
  const none = $("#filter").value.trim() ? "No connection matches the filter." : "No client is connected.";
  fill($("#range"), shown ? `${number(page.offset + 1)}–${number(page.offset + shown)} of ${number(page.matching)}` : none);
  nextCursor = page.next;
  $("nav").hidden = !cursors.length && !nextCursor;
  $("#newer").ariaDisabled = !cursors.length;
  $("#older").ariaDisabled = !nextCursor;
}

function connectionRow(c) {
  const cell = (...children) => el("td", "", ...children);
  const live = (label) => {
    const td = el("td", "number");
    td.dataset.label = label;
    return td;
  };
  const button = Object.assign(el("button", "", "Close"), { ariaLabel: `Close connection ${c.id}`, onclick: () => askToClose(c) });
  const row = el("tr", "",
    el("td", "number quiet", String(c.id)),
    cell(foreign(c.user)),
    cell(c.address),
    cell(c.mechanism || "none", el("span", c.tls ? "quiet" : "warn", c.tls ? " TLS" : " no\u00a0TLS")),
    cell(c.route, " ", foreign(c.vhost, "quiet")),
    cell(foreign(c.upstream, "quiet")),
    live("age"), live("in"), live("out"), cell(button));
  row.dataset.id = c.id;
  return row;
}

function askToClose(c) {
  closing = c.id;
  fill($("#question"), `Close connection ${c.id}?`);
  fill($("#whom"), foreign(c.user), ` from ${c.address}`);
  fill($("#close-problem"));
  $("dialog").showModal();
}

$("#cancel").onclick = () => $("dialog").close();
$("#confirm").onclick = async () => {
  try {
    await call(`connections/${closing}`, "DELETE");
    $("dialog").close();
    refresh();
  } catch (error) {
    fill($("#close-problem"), `Not closed: ${error.message}`);
  }
};

function turnTo(pages) {
  cursors = pages;
  nextCursor = undefined;
  refresh();
}

let typing;
$("#filter").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(turnTo, 150, []);
};
$("#newer").onclick = () => turnTo(cursors.slice(0, -1));
$("#older").onclick = () => nextCursor && turnTo([...cursors, nextCursor]);

// Talking to the gateway

async function call(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { method, headers, signal: AbortSignal.timeout(10e3) });
  if (!response.ok) throw Object.assign(new Error((await response.text()).slice(0, 500).trim()), { status: response.status });
  return method === "GET" ? response.json() : undefined;
}

let timer;
let newestRefresh = 0;
let started;

async function refresh() {
  clearTimeout(timer);
  const mine = ++newestRefresh;
  const query = new URLSearchParams({ filter: $("#filter").value, before: cursors.at(-1) ?? 0, limit: pageSize });
  const [status, page, error] = await Promise.all([call("status"), call(`connections?${query}`)]).catch((error) => [null, null, error]);
  if (mine !== newestRefresh) return;
  if (error?.status === 401) return askForToken();
  if (!document.hidden) timer = setTimeout(refresh, refreshMillis);

  $("#sign-in").hidden = true;
  $("main").classList.toggle("stale", Boolean(error));
  if (error) {
    const cause = error.status === 403 ? error.message : "Anything below is from before. This page keeps trying.";
    return showState("bad", "Unreachable", [["bad", "The gateway does not answer", cause]]);
  }
  if (status.started !== started) {
    // A new process gives the same IDs to other clients.
    started = status.started;
    $("dialog").close();
    fill($("#connections"));
  }
  if (cursors.length && !page.connections.length) return turnTo(cursors.slice(0, -1));
  const now = Date.parse(status.now);
  showStatus(status, now);
  showConnections(page, now);
  $("main").hidden = false;
}

function askForToken() {
  $("#wrong-token").hidden = !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  showState("quiet", "Locked", []);
  $("dialog").close();
  $("main").hidden = true;
  $("#sign-in").hidden = false;
  $("#token").focus();
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("#token").value.trim());
  $("#token").value = "";
  refresh();
};

document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
