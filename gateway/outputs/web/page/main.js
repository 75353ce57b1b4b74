// Asks the gateway, and keeps what the reader has chosen. Paths are relative, so a proxy may add a prefix.

import { showPacks } from "./packs.js";
import { showPlots } from "./plots.js";
import { showEvents, showStack, showStatus } from "./stack.js";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;
const LONGEST_HISTORY_WAIT_S = 30;

const byId = (id) => document.getElementById(id);
const choice = (name) => document.querySelector(`input[name=${name}]:checked`).value;

let state, history, chosenPack, pointer, eventCount;
let events = [];
let heardMs = Date.now();

async function get(path) {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), PATIENCE_MS);
  const response = await fetch(path, { signal: patience.signal });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refreshHistory() {
  const isFirst = !history;
  const span = choice("span");
  const answer = await get(`api/history/${span}`);
  if (span !== choice("span")) return; // the reader has moved on
  history = { ...answer, receivedMs: Date.now() };
  if (isFirst && span === "day" && history.series.soc_pct.length * history.step_s < 3600) {
    document.querySelector("input[value=hour]").checked = true; // just started: the day is still empty
    return refreshHistory();
  }
  showPlots(history, pointer);
}

async function refresh() {
  state = await get("api/state");
  heardMs = Date.now();
  showStatus(state, null);
  showStack(state);
  showPacks(state, chosenPack);
  if (state.gateway.event_count !== eventCount) {
    events = await get("api/events");
    eventCount = state.gateway.event_count;
    showEvents(events, choice("filter") === "problems");
  }
  const ageS = history ? Math.abs(Date.now() - history.receivedMs) / 1000 : Infinity;
  if (ageS >= Math.min(history?.step_s ?? 0, LONGEST_HISTORY_WAIT_S)) await refreshHistory();
}

function showLost(error) {
  if (error) console.warn(error);
  eventCount = undefined; // the gateway may come back as a new run
  showStatus(state, Math.max(0, Date.now() - heardMs) / 1000);
}

async function poll() {
  if (!document.hidden) await refresh().catch(showLost);
  else document.title = "packgate"; // a tab in the background asks for nothing, so it claims nothing
  setTimeout(poll, POLL_MS);
}

document.addEventListener("visibilitychange", () => {
  if (document.hidden || !state || Date.now() - heardMs < PATIENCE_MS) return;
  document.body.dataset.status = "loading"; // greys the old values until the gateway has answered
  byId("status").textContent = "Updating";
});

document.addEventListener("click", (event) => {
  const source = event.target.closest("[data-pack]");
  if (!source) return;
  event.preventDefault();
  const { pack } = source.dataset;
  chosenPack = pack === chosenPack && source.tagName !== "A" ? undefined : pack;
  showPacks(state, chosenPack);
  byId("detail").scrollIntoView({ block: "nearest" });
});

function point(event) {
  const plot = event.type !== "pointerleave" && event.target.closest("svg");
  if (!plot && event.pointerType === "touch") return; // a finger leaves the cursor where it was
  const box = plot && plot.getBoundingClientRect();
  pointer = box ? { x: event.clientX - box.left, width: box.width } : null;
  if (history) showPlots(history, pointer);
}

for (const type of ["pointerdown", "pointermove", "pointerleave"])
  byId("plots").addEventListener(type, point);
addEventListener("resize", () => history && showPlots(history, pointer));
byId("span").addEventListener("change", () => refreshHistory().catch(showLost));
byId("filter").addEventListener("change", () => showEvents(events, choice("filter") === "problems"));
poll();
