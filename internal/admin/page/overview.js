// The state of the gateway as a whole: the header, the totals, upstreams and certificates.

import { $, el, fill, foreign, unlessSelected, visible } from "./dom.js";
import { bytes, count, day, duration, number } from "./format.js";
import { plot } from "./plot.js";

/** @import { AcmeHost, Certificate, Policy, Status, Upstream } from "./types" */
/** @typedef {[tone: string, title: string, text: string]} Alert */

/** @param {string} tone @param {string} word @param {Alert[]} alerts */
export function showState(tone, word, alerts) {
  $("#state").className = `pill ${tone}`;
  fill($("#state"), word);
  fill($("#alerts"), ...alerts.map(([tone, title, text]) => el("div", `alert ${tone}`, el("b", "", title), el("p", "", text))));
}

/** @param {Status} status @param {number} now */
function alertsOf({ not_ready, reload_problem, redis_down, acme = [] }, now) {
  /** @type {Alert[]} */
  const alerts = [];
  if (not_ready) alerts.push(["bad", "The gateway is not ready", `New clients cannot connect: ${not_ready}.`]);
  if (reload_problem) {
    alerts.push(["warn", "The last reload failed; the previous settings stay in force", reload_problem.split("\n").map(visible).join("\n")]);
  }
  if (redis_down) alerts.push(["warn", "Redis is down", "Until it is back, connection limits and login back-off hold for each gateway alone."]);
  const failing = acme.flatMap((host) => acmeAlerts(host, now));
  alerts.push(...failing.slice(0, 3));
  if (failing.length > 3) alerts.push(["warn", `ACME fails for ${count(failing.length - 3, "more name")}`, "The log has the cause for each."]);
  return alerts;
}

/** @param {AcmeHost} host @param {number} now @returns {Alert[]} */
function acmeAlerts({ host, not_after, failure }, now) {
  if (!failure) return [];
  const text = `The last attempt failed because ${visible(failure.reason)}. The next attempt is in ${duration(Date.parse(failure.retry) - now)}.`;
  if (!not_after) return [["bad", `There is no certificate for ${host} yet`, text]];
  const left = Date.parse(not_after) - now;
  if (left < 0) return [["bad", `The certificate for ${host} has expired and cannot be renewed`, text]];
  return [["warn", `The certificate for ${host} cannot be renewed; it stays in use, and expires in ${duration(left)}`, text]];
}

/** The gateway counts as ready before its first ACME certificate, and the page says more. @param {Status} status @returns {[string, string]} */
function stateOf({ not_ready, acme, certificates }) {
  if (not_ready) return ["bad", "Not ready"];
  return acme && !certificates.some(({ use }) => use === "server") ? ["warn", "Waiting for a certificate"] : ["good", "Ready"];
}

/** @param {Status} status @param {number} now */
export function showOverview(status, now) {
  showState(...stateOf(status), alertsOf(status, now));
  fill($("#version"), status.version);
  fill($("#modes"), ...modePills(status.policies));
  fill($("#listeners"), status.listeners.join(", "));
  unlessSelected($("#uptime"), () => fill($("#uptime"), `up ${duration(now - Date.parse(status.started))}`));

  const { history } = status;
  unlessSelected($("#counts"), () => {
    fill($("#open"), number(status.connections));
    fill($("#capacity"), `of at most ${number(status.max_connections)} · ${number(status.pending_handshakes)} connecting`);
    fill($("#totals"), `${number(history.at(-1)?.admitted ?? 0)} admitted since the start`);
  });
  unlessSelected($("#decisions"), () =>
    plot($("#decisions"), history, 10, number, [["admitted", "admitted", "blue"], ["refused", "refused", "bad dashed"]]));
  unlessSelected($("#traffic"), () =>
    plot($("#traffic"), history, 1024, bytes, [["bytes_in", "in", "blue"], ["bytes_out", "out", "teal dashed"]]));

  unlessSelected($("#setup"), () => {
    const downFirst = status.upstreams.toSorted((a, b) => Number(!a.problem) - Number(!b.problem));
    fill($("#upstreams"), ...downFirst.map(upstreamItem));
    const soonestFirst = status.certificates.toSorted((a, b) => Date.parse(a.not_after) - Date.parse(b.not_after));
    const acme = new Map(status.acme?.map((host) => [host.host, host]));
    const awaited = [...acme.values()].filter((host) => !host.not_after).map(awaitedItem);
    fill($("#certificates"), ...awaited, ...soonestFirst.map((certificate) => certificateItem(certificate, acme.get(certificate.acme_host ?? ""), now)));
  });
}

const modes = [["enforce", "good", "Policy enforced"], ["audit", "warn", "Audit mode"], ["none", "quiet", "No policy"]];

/** Returns one pill for each mode in use. It names its routes if there are several. @param {Policy[]} policies */
function modePills(policies) {
  return modes.flatMap(([mode, tone, words]) => {
    const own = policies.filter((policy) => policy.mode === mode);
    if (!own.length) return [];
    /** @param {Policy} policy */
    const size = ({ rules }) => (rules === undefined ? "no policy file" : count(rules, "rule"));
    let detail = own.length > 3 ? count(own.length, "route") : own.map((policy) => policy.route).join(", ");
    if (policies.length === 1) detail = mode === "none" ? "" : size(own[0]);
    const pill = el("span", `pill ${tone}`, words, el("span", "plain", detail && ` · ${detail}`));
    pill.title = own.map((policy) => `${policy.route}: ${size(policy)}`).join("\n");
    return [pill];
  });
}

/** @param {string} name @param {HTMLElement} aside @param {string} detail */
const item = (name, aside, detail) => el("li", "", foreign(name), aside, el("p", "", visible(detail)));

/** @param {Upstream} upstream */
function upstreamItem({ url, route, problem, connections, addresses = [] }) {
  const state = problem ? el("span", "dot bad", "down") : el("span", "dot good", "up");
  const down = addresses.filter((address) => address.problem).map((address) => `${address.ip} is down: ${address.problem}`);
  return item(url, state, `${route} · ${problem ?? [count(connections, "connection"), ...down].join(" · ")}`);
}

/** @param {AcmeHost} host */
const awaitedItem = ({ host, failure }) =>
  item(host, failure ? el("span", "dot bad", "not issued") : el("span", "dot warn", "being ordered"), "by ACME");

/** @param {Certificate} certificate @param {AcmeHost | undefined} acme @param {number} now */
function certificateItem({ subject, route, use, not_after }, acme, now) {
  const left = Date.parse(not_after) - now;
  // An ACME certificate may live for only days, so its age alone is no cause for worry.
  const worrying = acme ? acme.failure : left < 14 * day;
  const expiry = left < 0
    ? el("span", "dot bad", `expired ${duration(-left)} ago`)
    : el("span", worrying ? "dot warn" : "quiet", `${duration(left)} left`);
  const renewal = acme?.renewal && (acme.failure ? "ACME renewal fails" : `ACME renews it on ${acme.renewal.slice(0, 10)}`);
  const facts = [route, `shown to ${use === "server" ? "clients" : "brokers"}`, `until ${not_after.slice(0, 10)}`, renewal];
  return item(subject, expiry, facts.filter(Boolean).join(" · "));
}
