// The history as plots that share one time axis and one cursor.

import { dateOf, html, midnight, minuteOf, number, secondOf, show, svg } from "./dom.js";
import { energyChart } from "./energy.js";

const HEIGHT = 160;
const MARGIN = { left: 42, right: 6, top: 8, bottom: 20 };
const FEWEST_STEPS = 60;
const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720];
const DAY_MS = 86_400_000;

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

// Each tick is [time, label]. A date stands under the middle of its day.
function dateTicks(startMs, endMs, room) {
  const every = Math.ceil((endMs - startMs) / DAY_MS / room);
  const ticks = [];
  for (let back = 1; midnight(endMs, -back) >= startMs; back += every)
    ticks.push([midnight(endMs, -back) + DAY_MS / 2, dateOf(midnight(endMs, -back))]);
  return ticks;
}

function timeTicks(startMs, endMs, room) {
  const stepMs =
    60_000 * (TICK_MINUTES.find((minutes) => (endMs - startMs) / (minutes * 60_000) <= room) ?? 720);
  const zoneMs = new Date(endMs).getTimezoneOffset() * 60_000;
  const ticks = [];
  for (let at = Math.ceil((startMs - zoneMs) / stepMs) * stepMs + zoneMs; at <= endMs; at += stepMs)
    ticks.push([at, minuteOf(at)]);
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

function lineChart({ name, least, range, digits, lines }, history, { xOf, timeOf }, cursor) {
  const drawn = lines.map(([key, , , sign = 1]) => history.series[key].map((value) => value && sign * value));
  const x = (index) => xOf(timeOf(index));
  return {
    name,
    least,
    when: cursor != null && momentOf(timeOf(cursor), history.step_s),
    legend: lines.map(([key, label, kind]) =>
      html(
        "span",
        { class: `key ${kind}` },
        `${label} `,
        cursor != null && html("b", {}, number(history.series[key][cursor], digits)),
      ),
    ),
    values: range ?? drawn.flat().filter((value) => value != null),
    marks: (y) =>
      drawn
        .map((values, index) => svg("path", { class: `line ${lines[index][2]}`, d: trace(values, x, y) }))
        .reverse(),
  };
}

function momentOf(atMs, stepS) {
  if (stepS < 60) return secondOf(atMs);
  return stepS < 3600 ? minuteOf(atMs) : `${dateOf(atMs)}, ${minuteOf(atMs)}`;
}

function figure({ name, least = 0, when, legend, values, marks }, axis, cursorMs, kind) {
  const { width, xOf } = axis;
  const ticks = roundTicks(values, least);
  const bottom = HEIGHT - MARGIN.bottom;
  const y = (value) => bottom - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (bottom - MARGIN.top);
  return html(
    "figure",
    { class: kind },
    html("figcaption", {}, html("h3", {}, name, when && html("time", {}, when)), legend),
    svg(
      "svg",
      { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": name },
      ticks.map((value) => [
        svg("path", { class: "grid", d: `M${MARGIN.left} ${y(value)}H${width - MARGIN.right}` }),
        svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value)),
      ]),
      axis.ticks.map(
        ([at, label]) =>
          xOf(at) < width - 22 && svg("text", { x: xOf(at), y: HEIGHT - 3, "text-anchor": "middle" }, label),
      ),
      marks(y),
      cursorMs != null && svg("path", { class: "cursor", d: `M${xOf(cursorMs)} ${MARGIN.top}V${bottom}` }),
    ),
  );
}

// The clock is the browser's: a Pi's may be wrong. A month shows whole days.
function timeAxis(history, width) {
  const count = history.series.soc_pct.length;
  const stepMs = history.step_s * 1000;
  const lastMs = history.receivedMs - history.age_s * 1000;
  const timeOf = (index) => lastMs - (count - 1 - index) * stepMs;
  const firstMs = Math.min(timeOf(0), lastMs - FEWEST_STEPS * stepMs);
  const [startMs, endMs] = history.days
    ? [midnight(firstMs), midnight(lastMs + stepMs / 2, 1)]
    : [firstMs, lastMs];
  const pixelsPerMs = (width - MARGIN.left - MARGIN.right) / (endMs - startMs);
  const xOf = (atMs) => MARGIN.left + (atMs - startMs) * pixelsPerMs;
  const indexAt = (x) =>
    Math.max(0, Math.min(count - 1, Math.round((x - xOf(timeOf(0))) / pixelsPerMs / stepMs)));
  const ticks = (history.days ? dateTicks : timeTicks)(startMs, endMs, width / 64);
  return { width, count, timeOf, xOf, indexAt, ticks };
}

// `pointer` is null, or the `width` of the plot under it and its `x` from that plot's left edge.
export function showPlots(history, pointer) {
  // Hidden only at a very first start. After a blackout they are wanted even while no pack answers.
  const { soc_pct } = history.series;
  if (soc_pct.length > FEWEST_STEPS || soc_pct.some((value) => value != null))
    document.body.classList.add("has-history");
  const plots = document.getElementById("plots");
  const axis = timeAxis(history, parseFloat(getComputedStyle(plots).gridTemplateColumns) || 320);
  const cursor = pointer && axis.count ? timeAxis(history, pointer.width).indexAt(pointer.x) : null;
  const cursorMs = cursor == null ? null : axis.timeOf(cursor);
  const wide = history.days && timeAxis(history, plots.clientWidth || 320);
  show(
    "plots",
    wide && figure(energyChart(history, wide, cursorMs), wide, cursorMs, "wide"),
    PLOTS.map((each) => figure(lineChart(each, history, axis, cursor), axis, cursorMs)),
  );
}
