// The stack as a whole: its limits with their reasons, its problems, its links and its events.

import {
  amount,
  capital,
  dayOf,
  duration,
  facts,
  html,
  number,
  secondOf,
  show,
  timeLeft,
  title,
  words,
} from "./dom.js";

const RESTING_A = 0.5;
const OVER_LIMIT = 1.05;
const NEAR_V = 0.2;
const TOGETHER_S = 5; // packs are read in turn, so one cause reaches them over a few seconds

const big = (text, unit, aside) =>
  html("p", { class: "big" }, html("b", {}, text), ` ${unit} `, html("span", { class: "quiet" }, aside));

const meter = (kind, part, caption) => [
  html(
    "div",
    { class: `meter ${kind}` },
    html("i", { style: `width: ${Math.min(100, 100 * part).toFixed(1)}%` }),
  ),
  html("p", { class: "quiet small" }, caption),
];

function why({ rule, text, pack, place }) {
  const where = [pack != null && `pack ${pack}`, place].filter(Boolean).join(", ");
  return html(
    "p",
    { class: "reason" },
    html("span", { class: "tag" }, rule),
    ` ${capital(text).replace(/(\d) (?=m?V|A\b|%|°C)/g, "$1\u00a0")} `,
    where && html("a", { href: "#detail", "data-pack": pack }, capital(where)),
  );
}

function limit({ stack, reasons }, direction, sign, towards) {
  const heading = `${capital(direction)} limit`;
  const amperes = stack[`${direction}_current_limit_a`];
  document.getElementById(direction).classList.toggle("stopped", amperes === 0);
  if (amperes == null) {
    return show(
      direction,
      title(heading),
      big("–", "A"),
      html("p", { class: "reason" }, "No limit is being sent"),
    );
  }
  const flowing = Math.max(0, sign * stack.current_a);
  const volts = amount(stack[`${direction}_voltage_limit_v`], 1, "V");
  const toGoV = sign * (stack[`${direction}_voltage_limit_v`] - stack.voltage_v);
  const atVoltage = stack.fresh && toGoV < NEAR_V && flowing < amperes / OVER_LIMIT;
  const over = flowing > amperes * OVER_LIMIT + 2 * RESTING_A;
  const usage =
    flowing < RESTING_A
      ? "Not in use"
      : `${amount(flowing, 1, "A")} flowing${over ? ", above the limit" : ""}`;
  show(
    direction,
    title(heading, amperes === 0 && html("span", { class: "tag error" }, "Stopped")),
    big(number(amperes, amperes % 1 && amperes < 100 ? 1 : 0), "A", `${towards} ${volts}`),
    why(reasons[`${direction}_a`]),
    atVoltage && [
      html("p", { class: "quiet small" }, "The battery is at the voltage limit, set by:"),
      why(reasons[`${direction}_v`]),
    ],
    stack.fresh &&
      (amperes > 0 || flowing >= RESTING_A) &&
      meter(over ? "over" : direction, flowing && flowing / amperes, usage),
  );
}

function battery({ stack }) {
  const count = `${stack.packs_online} of ${stack.packs_online + stack.packs_missing} packs`;
  if (!stack.fresh)
    return show(
      "battery",
      title("Battery"),
      big("–", "%"),
      html("p", { class: "reason" }, "No pack is being read"),
    );
  const flow = stack.current_a > 0 ? "charging" : "discharging";
  const asks = [
    stack.force_charge && "Force charge requested",
    stack.full_charge_request && "Full charge requested",
  ];
  show(
    "battery",
    title("Battery", html("span", { class: stack.packs_missing > 0 && "tag warning" }, count)),
    big(
      number(stack.soc_pct),
      "%",
      Math.abs(stack.current_a) < RESTING_A
        ? "resting"
        : `${flow} at ${amount(Math.abs(stack.power_w) / 1000, 1, "kW")}`,
    ),
    facts([
      ["Voltage", amount(stack.voltage_v, 2, "V")],
      ["Current", amount(stack.current_a, 1, "A")],
      ["Full in", timeLeft(stack.time_to_full_s)],
      ["Empty in", timeLeft(stack.time_to_empty_s)],
      ["Phase", capital(words(stack.charge_phase))],
    ]),
    meter(
      "soc",
      stack.soc_pct / 100,
      [`${number(stack.remaining_ah)} of ${amount(stack.capacity_ah, 0, "Ah")}`, ...asks]
        .filter(Boolean)
        .join(" · "),
    ),
  );
}

// Sixteen packs with the same trouble make one line.
function about(ids, text) {
  if (!ids.length || (ids.length === 1 && text.includes(`pack ${ids[0]}`))) return capital(text);
  if (ids.length === 1) return [html("b", {}, `Pack ${ids[0]}: `), text];
  const names = [...ids].sort(new Intl.Collator("en", { numeric: true }).compare).join(", ");
  return [html("b", {}, `Packs ${names}: `), text.replace(/^it /, "each ").replace(/^its /, "each one's ")];
}

function problems({ stack, packs }) {
  const lines = new Map();
  const add = (level, text, pack) => {
    if (!lines.has(text)) lines.set(text, { level, ids: [] });
    if (pack != null) lines.get(text).ids.push(pack);
  };
  const online = Object.entries(packs).filter(([, pack]) => pack.online);
  for (const [id, pack] of online)
    pack.protections?.forEach((alarm) => add("error", `BMS protection, ${words(alarm)}`, id));
  for (const notice of stack.notices) add("warning", notice.text, notice.pack);
  for (const [id, pack] of online)
    pack.warnings?.forEach((alarm) => add("warning", `BMS warning, ${words(alarm)}`, id));
  const line = ([text, { level, ids }]) => html("li", { class: level }, about(ids, text));
  show("notices", [...lines].map(line));
}

function link(name, level, state, rows) {
  const head = html("h3", {}, name, html("span", { class: `tag ${level}` }, state));
  return html("div", { class: "link" }, head, facts(rows));
}

// Any other kind is a garbled reply; `packgate status` has the same words.
const FAILURES = {
  silence: "no answer",
  echo: "only our own echo",
  "return-code": "request refused",
  mismatch: "reply to something else",
  implausible: "impossible values",
  busy: "interrupted by other traffic",
};

function bus({ name, port, protocol, state, replies, errors, round_s }, fresh) {
  const counts = {};
  for (const [kind, count] of Object.entries(errors)) {
    const what = FAILURES[kind] ?? "garbled reply";
    counts[what] = (counts[what] ?? 0) + count;
  }
  const failed = Object.entries(counts).map(([what, n]) => `${what} ${n === 1 ? "once" : `${n} times`}`);
  const level =
    state === "closed" ? "error" : state === "starting" || !replies || !fresh ? "warning" : "good";
  return link(name, level, state, [
    ["Port", port],
    ["Protocol", protocol],
    ["Round", round_s > 0 && amount(round_s, 1, "s")],
    ["Replies", String(replies)],
    ["Errors", failed.length ? `${failed.join(", ")} since the start` : "none"],
  ]);
}

function inverter({ stack, gateway }) {
  if (!gateway.dialect) return link("Inverter", "", "none configured", []);
  const heard = stack.inverter_heard ? ["good", "heard"] : ["", "not heard"];
  return link("Inverter", ...(stack.inverter_link_up ? heard : ["error", "link down"]), [
    ["Dialect", gateway.dialect],
    ["SOC sent", amount(stack.inverter_soc_pct, 0, "%")],
    ["Charge voltage", stack.charge_voltage_reason],
  ]);
}

export function showStack(state) {
  limit(state, "charge", 1, "up to");
  limit(state, "discharge", -1, "down to");
  battery(state);
  problems(state);
  show(
    "links",
    title("Connections"),
    state.buses.map((each) => bus(each, state.stack.fresh)),
    inverter(state),
  );
  show("profile", state.gateway.profile);
  show("version", `packgate ${state.gateway.version}`);
}

const download = (id) =>
  html(
    "a",
    { href: `api/recordings/${id}`, download: "", title: "The two minutes before this, for a bug report" },
    "Download recording",
  );

export function showEvents(events, onlyProblems) {
  const merged = [];
  for (const { time, kind, level, text, pack, recording } of events) {
    if (onlyProblems && level === "info") continue;
    const said = kind === "alarm" || kind === "cleared" ? words(text) : text;
    const last = merged.at(-1);
    if (
      pack != null &&
      last?.ids.length &&
      last.said === said &&
      Math.abs(last.time - time) < TOGETHER_S &&
      !last.ids.includes(pack)
    ) {
      last.ids.push(pack);
      last.recording ??= recording;
    } else merged.push({ time, level, said, recording, ids: pack == null ? [] : [pack] });
  }
  let lastDay;
  const rows = merged.map(({ time, level, said, recording, ids }) => {
    const day = dayOf(time * 1000);
    const heading = day !== lastDay && html("li", { class: "day" }, day);
    lastDay = day;
    return [
      heading,
      html(
        "li",
        { class: level },
        html("time", {}, secondOf(time * 1000)),
        html("span", {}, about(ids, said), recording != null && [" ", download(recording)]),
      ),
    ];
  });
  show("events", rows.length ? rows : html("li", { class: "day" }, "Nothing to report"));
}

// `lostForS` is the time since the gateway last answered, or null while it does.
export function showStatus(state, lostForS) {
  let [status, label, banner] = ["live", "Live", []];
  if (lostForS != null) {
    const since = state ? ` Everything below is ${duration(lostForS)} old.` : "";
    [status, label, banner] = [
      "lost",
      "No connection",
      [html("b", {}, "The gateway is not answering."), since],
    ];
  } else if (!state.stack.fresh && (state.gateway.stale_for_s || state.stack.packs_missing)) {
    const text = `No fresh readings for ${duration(state.gateway.stale_for_s)}.`;
    [status, label, banner] = [
      "stale",
      "Stale",
      [html("b", {}, text), " The state of the packs is unknown."],
    ];
  } else if (!state.stack.fresh) {
    [status, label, banner] = [
      "waiting",
      "Waiting",
      [html("b", {}, "Waiting for the first reading from the packs.")],
    ];
  }
  document.body.dataset.status = status;
  document.title = `${status === "live" ? amount(state.stack.soc_pct, 0, "%") : label} · packgate`;
  show("status", label);
  show("banner", banner);
}
