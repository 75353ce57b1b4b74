// Pack by pack: the heat map of all cells, the table beside it, and the chosen pack in full.

import { amount, capital, classes, facts, html, number, show, signed, title, words } from "./dom.js";

const SMALLEST_SCALE_MV = 40; // so that a healthy stack's few millivolts stay pale
const SHARE_FROM_A = 1; // per pack: below this the shares are noise

const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

function row(id, pack, chosen, ...cells) {
  const name = html(
    "th",
    { scope: "row" },
    html("button", { title: id, "aria-pressed": String(id === chosen) }, id),
  );
  return html(
    "tr",
    { "data-pack": id, class: classes({ offline: !pack.online, chosen: id === chosen }) },
    name,
    cells,
  );
}

const table = (headings, rows) =>
  !rows.length
    ? html("p", { class: "quiet" }, "Only the totals of the stack can be read.")
    : html(
        "div",
        { class: "scroll" },
        html("table", {}, html("thead", {}, html("tr", {}, headings)), html("tbody", {}, rows)),
      );

// Colour is the distance from the stack's median: LiFePO4 is too flat for a fixed scale to show anything.
function palette(packs) {
  const all = packs.flatMap(([, pack]) => (pack.online && pack.cell_voltages_mv) || []);
  const middleMv = median(all);
  const reachMv =
    Math.ceil(Math.max(SMALLEST_SCALE_MV, ...all.map((mv) => Math.abs(mv - middleMv))) / 10) * 10;
  const paint = (mv) => {
    const strength = (Math.abs(mv - middleMv) / reachMv) ** 0.8;
    return {
      side: `${mv < middleMv ? "low" : "high"}${strength > 0.7 ? " strong" : ""}`,
      style: `--heat: ${strength.toFixed(2)}`,
    };
  };
  return { middleMv, reachMv, paint };
}

function cells(stack, id, pack, paint, tag) {
  return (pack.cell_voltages_mv ?? []).map((mv, index) => {
    if (!pack.online) return html(tag, { class: "cell" });
    const cell = index + 1;
    const is = (end) =>
      stack.cell_delta_mv > 0 && stack[`cell_${end}_pack`] === id && stack[`cell_${end}_number`] === cell;
    const balancing = pack.balancing_cells?.includes(cell);
    const { side, style } = paint(mv);
    const attributes = {
      class: `cell ${side} ${classes({ extreme: is("max") || is("min"), balancing })}`,
      style,
      title: `Pack ${id}, cell ${cell}: ${mv} mV${balancing ? ", balancing" : ""}`,
    };
    return html(tag, attributes, html("span", {}, String(mv)));
  });
}

function heatMap(stack, packs, chosen, { middleMv, reachMv, paint }) {
  const count = Math.max(1, ...packs.map(([, pack]) => pack.cell_voltages_mv?.length ?? 0));
  const headings = Array.from({ length: count + 1 }, (_, cell) =>
    html("th", { scope: "col" }, String(cell || "Pack")),
  );
  const summary = (pack) =>
    html(
      "td",
      { colspan: count, class: "quiet small" },
      pack.online
        ? `${number(pack.cell_min_mv)} to ${number(pack.cell_max_mv)} mV; single cells not read`
        : "offline",
    );
  const extreme = (end) => {
    const cell = stack[`cell_${end}_number`];
    const [id] = packs.find(([each]) => each === stack[`cell_${end}_pack`]) ?? [];
    const where = id && ` pack ${id}${cell ? `, cell ${cell}` : ""}`;
    return (
      stack.fresh && [amount(stack[`cell_${end}_mv`], 0, "mV"), html("small", { class: "quiet" }, where)]
    );
  };
  const scale =
    middleMv &&
    html("span", { class: "scale" }, String(middleMv - reachMv), html("i", {}), `${middleMv + reachMv} mV`);
  show(
    "cells",
    title("Cells", scale),
    table(
      headings,
      packs.map(([id, pack]) =>
        row(id, pack, chosen, pack.cell_voltages_mv ? cells(stack, id, pack, paint, "td") : summary(pack)),
      ),
    ),
    facts([
      ["Lowest", extreme("min")],
      ["Highest", extreme("max")],
      ["Spread", amount(stack.cell_delta_mv, 0, "mV")],
    ]),
  );
}

// Everything unusual about a pack, worst first, as [level, text].
function conditions(id, pack, notices) {
  if (!pack.online) return [["error", "offline"]];
  return [
    ...(pack.protections ?? []).map((alarm) => ["error", words(alarm)]),
    ...(pack.warnings ?? []).map((alarm) => ["warning", words(alarm)]),
    ...notices.filter((notice) => notice.pack === id).map((notice) => ["warning", words(notice.code)]),
    pack.charge_enabled === false && ["warning", "charge off"],
    pack.discharge_enabled === false && ["warning", "discharge off"],
    pack.limiter_on && ["", "limiter on"],
    pack.heater_on && ["", "heater on"],
  ].filter(Boolean);
}

function packTable(stack, packs, chosen) {
  const online = packs.map(([, pack]) => pack).filter((pack) => pack.online);
  // Behind a master's totals some packs carry current without being listed.
  const [totalA, count] = [stack.current_a, stack.packs_online];
  const sized = online.length === count && online.every((pack) => pack.full_ah);
  const totalAh = online.reduce((total, pack) => total + pack.full_ah, 0);
  const flowing = Math.abs(totalA) >= SHARE_FROM_A * count;
  const share = (pack) => {
    if (!flowing || pack.current_a == null) return "–";
    const part = pack.current_a / totalA;
    const fair = sized ? pack.full_ah / totalAh : 1 / count;
    const width = Math.max(0, Math.min(100, (50 * part) / fair)).toFixed(0);
    const bar = html(
      "span",
      { class: `meter ${totalA > 0 ? "charge" : "discharge"}` },
      html("i", { style: `width: ${width}%` }),
    );
    return html("span", { class: "share" }, bar, html("span", {}, amount(100 * part, 1, "%")));
  };
  const degrees = (pack) =>
    [...new Set([pack.cell_min_temperature_c, pack.cell_max_temperature_c].map((c) => number(c)))].join("…");
  const columns = [
    ["SOC", (pack) => amount(pack.soc_pct, 0, "%")],
    ["A", (pack) => signed(pack.current_a, 1)],
    ["Share", share],
    ["°C", degrees],
  ];
  const state = (id, pack) => {
    const [[level, text] = ["plain", "OK"], ...more] = conditions(id, pack, stack.notices);
    return html(
      "td",
      { class: "state" },
      html("span", { class: `tag ${level}`, title: text }, more.length ? `${text} +${more.length}` : text),
    );
  };
  const headings = ["Pack", ...columns.map(([name]) => name), "State"].map((name) =>
    html("th", { scope: "col" }, name),
  );
  const values = (pack) => columns.map(([, value]) => html("td", {}, (pack.online && value(pack)) || "–"));
  show(
    "packs",
    title("Packs", "Choose one for details"),
    table(
      headings,
      packs.map(([id, pack]) => row(id, pack, chosen, values(pack), state(id, pack))),
    ),
    facts([
      ["Health", amount(stack.soh_pct, 0, "%")],
      ["Energy in", amount(stack.energy_charged_kwh, 1, "kWh")],
      ["Energy out", amount(stack.energy_discharged_kwh, 1, "kWh")],
    ]),
  );
}

function detail(stack, id, pack, paint) {
  if (!pack) return show("detail");
  const tags = conditions(id, pack, stack.notices).map(([level, text]) =>
    html("span", { class: `tag ${level}` }, text),
  );
  const allowed = (direction) => [
    `${capital(direction)} limit`,
    [
      amount(pack[`allowed_${direction}_a`], 1, "A"),
      html("small", { class: "quiet" }, ` ${pack[`${direction}_limit_reason`]}`),
    ],
  ];
  const sensors = pack.cell_temperatures_c
    ?.map((value) => (value == null ? "dead" : number(value, 1)))
    .join(", ");
  show(
    "detail",
    title(
      `Pack ${id}${pack.online ? "" : ", as last read"}`,
      tags,
      html("button", { "data-pack": id, class: "close" }, "Close"),
    ),
    pack.online && [
      facts([allowed("charge"), allowed("discharge")]),
      html("div", { class: "strip" }, cells(stack, id, pack, paint, "div")),
    ],
    facts([
      ["Voltage", amount(pack.voltage_v, 2, "V")],
      ["Current", amount(pack.current_a, 2, "A")],
      [
        "Charge",
        pack.remaining_ah != null && `${number(pack.remaining_ah, 1)} of ${number(pack.full_ah, 1)} Ah`,
      ],
      ["Health", amount(pack.soh_pct, 0, "%")],
      ["Cycles", pack.cycles?.toString()],
      ["Cell sensors", sensors && `${sensors} °C`],
      ["Ambient", amount(pack.ambient_temperature_c, 1, "°C")],
      ["MOSFET", amount(pack.mosfet_temperature_c, 1, "°C")],
      ["Model", pack.model],
      ["Firmware", pack.firmware],
      ["Serial", pack.serial],
    ]),
  );
}

export function showPacks(state, chosen) {
  const packs = Object.entries(state.packs);
  const colours = palette(packs);
  document.body.classList.toggle("has-readings", state.stack.fresh);
  heatMap(state.stack, packs, chosen, colours);
  packTable(state.stack, packs, chosen);
  detail(state.stack, chosen, state.packs[chosen], colours.paint);
}
