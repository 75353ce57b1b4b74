// The history as four plots that share one time axis and one cursor.

import { html, minuteOf, number, secondOf, show, svg } from "./dom.js";

const HEIGHT = 160;
const MARGIN = { left: 42, right: 6, top: 8, bottom: 20 };
const SHORTEST_SPAN_MS = 300_000;
const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720];

// Each line is [series, label, class, sign]. `least` is the smallest range, so that noise looks like noise.
const PLOTS = [
  {
    name: "Current, A",
    least: 10,
    lines: [
      ["current_a", "Actual", "ink"],
      ["charge_current_limit_a", "Charge limit", "charge"],
      ["discharge_current_limit_a", "Discharge limit", "discharge", -1],
    ],
  },
  { name: "State of charge, %", range: [0, 100], lines: [["soc_pct", "SOC", "ink"]] },
  {
    name: "Cells, mV",
    least: 50,
    lines: [
      ["cell_max_mv", "Highest", "high"],
      ["cell_min_mv", "Lowest", "low"],
    ],
  },
  {
    name: "Temperature, °C",
    least: 6,
    digits: 1,
    lines: [
      ["cell_max_temperature_c", "Hottest", "high"],
      ["cell_min_temperature_c", "Coldest", "low"],
    ],
  },
];

function roundTicks(values, least) {
  let [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const padding = Math.max(0, least - (high - low)) / 2;
  [low, high] = [low - padding, high + padding];
  const rough = (high - low) / 4;
  const step = [1, 2, 5, 10]
    .map((digit) => digit * 10 ** Math.floor(Math.log10(rough)))
    .find((size) => size >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function timeTicks(startMs, endMs, room) {
  const stepMs =
    60_000 * (TICK_MINUTES.find((minutes) => (endMs - startMs) / (minutes * 60_000) <= room) ?? 720);
  const zoneMs = new Date(endMs).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (let at = Math.ceil((startMs - zoneMs) / stepMs) * stepMs + zoneMs; at <= endMs; at += stepMs)
    ticks.push(at);
  return ticks;
}

// A null lifts the pen: a time without readings is a gap, never a straight line.
const trace = (values, x, y) =>
  values
    .map((value, index) =>
      value == null
        ? ""
        : `${values[index - 1] == null ? "M" : "L"}${x(index).toFixed(1)} ${y(value).toFixed(1)}h0`,
    )
    .join("");

function plot({ name, least, range, digits, lines }, history, axis, cursor) {
  const { width, count, timeOf, xOf, ticksMs } = axis;
  const drawn = lines.map(([key, , , sign = 1]) => history.series[key].map((value) => value && sign * value));
  const ticks = roundTicks(range ?? drawn.flat().filter((value) => value != null), least ?? 0);
  const bottom = HEIGHT - MARGIN.bottom;
  const y = (value) => bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - MARGIN.top);
  const x = (index) => xOf(timeOf(index));
  const legend = lines.map(([key, label, kind]) =>
    html(
      "span",
      { class: `key ${kind}` },
      `${label} `,
      cursor != null && html("b", {}, number(history.series[key][cursor], digits)),
    ),
  );
  const when =
    cursor != null && html("time", {}, (history.step_s < 60 ? secondOf : minuteOf)(timeOf(cursor)));
  return html(
    "figure",
    {},
    html("figcaption", {}, html("h3", {}, name, when), legend),
    svg(
      "svg",
      { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": name },
      ticks.map((value) => [
        svg("path", { class: "grid", d: `M${MARGIN.left} ${y(value)}H${width - MARGIN.right}` }),
        svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
      ]),
      ticksMs.map(
        (at) =>
          xOf(at) < width - 16 &&
          svg("text", { x: xOf(at), y: HEIGHT - 3, "text-anchor": "middle" }, minuteOf(at)),
      ),
      count > 0 &&
        drawn
          .map((values, index) => svg("path", { class: `line ${lines[index][2]}`, d: trace(values, x, y) }))
          .reverse(),
      cursor != null && svg("path", { class: "cursor", d: `M${x(cursor)} ${MARGIN.top}V${bottom}` }),
    ),
  );
}

// `pointerX` is measured from the left edge of a plot, or null. The clock is the browser's: a Pi's may be wrong.
export function showPlots(history, pointerX) {
  const width = parseFloat(getComputedStyle(document.getElementById("plots")).gridTemplateColumns) || 320;
  const count = history.series.soc_pct.length;
  const stepMs = history.step_s * 1000;
  const endMs = history.receivedMs - history.age_s * 1000;
  const timeOf = (index) => endMs - (count - 1 - index) * stepMs;
  const startMs = Math.min(timeOf(0), endMs - SHORTEST_SPAN_MS);
  const pixelsPerMs = (width - MARGIN.left - MARGIN.right) / (endMs - startMs);
  const xOf = (atMs) => MARGIN.left + (atMs - startMs) * pixelsPerMs;
  const pointed = Math.round((pointerX - xOf(timeOf(0))) / pixelsPerMs / stepMs);
  const cursor = pointerX == null || !count ? null : Math.max(0, Math.min(count - 1, pointed));
  const axis = { width, count, timeOf, xOf, ticksMs: timeTicks(startMs, endMs, width / 64) };
  show(
    "plots",
    PLOTS.map((each) => plot(each, history, axis, cursor)),
  );
}
