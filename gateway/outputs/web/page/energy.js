// The month's energy by day. Days are the browser's: a gateway's clock, or its time zone, may be wrong.

import { dateOf, html, midnight, number, svg } from "./dom.js";

const FULL_MONTH = 720;
const BARS = [
  ["charged_kwh", "In", "charge"],
  ["discharged_kwh", "Out", "discharge"],
];

// An hour counts to the day that holds its middle. A day without readings is left out.
function daysOf({ series, step_s }, { count, timeOf }) {
  const dayOfStep = (index) => midnight(timeOf(index) + step_s * 500);
  const days = new Map();
  series.charged_kwh.forEach((known, index) => {
    if (known == null) return;
    const day = dayOfStep(index);
    days.set(
      day,
      BARS.map(([key], bar) => (days.get(day)?.[bar] ?? 0) + series[key][index]),
    );
  });
  if (count === FULL_MONTH) days.delete(dayOfStep(0)); // its first hours are gone
  return days;
}

// Without a cursor, the legend gives the totals.
export function energyChart(history, axis, cursorMs) {
  const days = daysOf(history, axis);
  const chosen = cursorMs == null ? [...days.values()] : [days.get(midnight(cursorMs))].filter(Boolean);
  const total = (bar) => (chosen.length ? chosen.reduce((sum, kwh) => sum + kwh[bar], 0) : null);
  return {
    name: "Energy a day, kWh",
    when:
      cursorMs == null ? `total of ${days.size} ${days.size === 1 ? "day" : "days"}` : dateOf(cursorMs),
    legend: BARS.map(([, label, kind], bar) =>
      html("span", { class: `key ${kind}` }, `${label} `, html("b", {}, number(total(bar), 1))),
    ),
    values: [0, 4, ...[...days.values()].flat()],
    marks: (y) =>
      [...days].map(([day, kwh]) => {
        const [left, right] = [day, midnight(day, 1)].map(axis.xOf);
        const width = 0.4 * (right - left);
        return BARS.map(([, , kind], bar) =>
          svg("rect", {
            class: `bar ${kind}`,
            x: (left + right) / 2 + (bar - 1) * width,
            y: y(kwh[bar]),
            width,
            height: y(0) - y(kwh[bar]),
          }),
        );
      }),
  };
}
