// Signing in, and refreshing the page.

import { getStatus, Refused } from "./api.js";
import { showBusiest } from "./busiest.js";
import { Connections } from "./connections.js";
import { $, fill, find } from "./dom.js";
import { showOverview, showState } from "./overview.js";
import { showRefusals } from "./refusals.js";

const refreshMillis = 2000;
const token = find("#token", HTMLInputElement);
const connections = new Connections(refresh);

let timer = 0;
let newestRefresh = 0;
let started = "";

async function refresh() {
  clearTimeout(timer);
  const mine = ++newestRefresh;
  const [result] = await Promise.allSettled([Promise.all([getStatus(), connections.load()])]);
  if (mine !== newestRefresh) return;
  const refused = result.status === "rejected" && result.reason instanceof Refused ? result.reason : undefined;
  if (refused?.status === 401) return askForToken();
  if (!document.hidden) timer = setTimeout(refresh, refreshMillis);

  $("#sign-in").hidden = true;
  $("main").classList.toggle("stale", result.status === "rejected");
  if (result.status === "rejected") {
    const cause = refused?.status === 403 ? refused.message : "Anything below is from before. This page keeps trying.";
    return showState("bad", "Unreachable", [["bad", "The gateway does not answer", cause]]);
  }
  const [status, answer] = result.value;
  if (status.started !== started) {
    started = status.started;
    connections.forget();
  }
  const now = Date.parse(status.now);
  showOverview(status, now);
  showRefusals(status);
  showBusiest(status);
  connections.show(answer, now);
  $("main").hidden = false;
}

function askForToken() {
  $("#wrong-token").hidden = !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  showState("quiet", "Locked", []);
  fill($("#modes"));
  connections.forget();
  $("main").hidden = true;
  $("#sign-in").hidden = false;
  token.focus();
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", token.value.trim());
  token.value = "";
  refresh();
};

document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
