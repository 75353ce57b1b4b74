// Elements and words. Text only ever becomes text nodes, so nothing from a pack can turn into markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null && value !== false) setAttribute(element, name, value);
  }
  element.append(...present(children));
  return element;
}

function setAttribute(element, name, value) {
  if (name === "style")
    element.style.cssText = value; // the content policy forbids the attribute itself
  else element.setAttribute(name, value);
}

const present = (children) => children.flat(3).filter(Boolean);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Changes only what differs, so that focus, selection and scrolling survive each refresh.
export function show(id, ...children) {
  const nodes = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  patch(document.getElementById(id), nodes);
}

function patch(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old.nodeName !== node.nodeName || node instanceof Text) old.replaceWith(node);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) setAttribute(old, name, value);
      patch(old, [...node.childNodes]);
    }
  });
}

export const classes = (flags) =>
  Object.keys(flags)
    .filter((name) => flags[name])
    .join(" ");

export const title = (text, ...aside) =>
  html("div", { class: "title" }, html("h2", {}, text), html("span", { class: "quiet" }, aside));

// Rows of [label, value]; a row without a value is left out.
export const facts = (rows) =>
  html(
    "dl",
    {},
    rows.map(([label, value]) => value && html("div", {}, html("dt", {}, label), html("dd", {}, value))),
  );

export function number(value, digits = 0) {
  if (value == null) return "–";
  const text = Math.abs(value).toFixed(digits);
  return value < 0 && Number(text) ? `−${text}` : text;
}

export const amount = (value, digits, unit) =>
  value == null ? null : `${number(value, digits)}\u00a0${unit}`;

export const signed = (value, digits = 0) => (value > 0 ? "+" : "") + number(value, digits);

export const words = (name) =>
  name.replaceAll("_", " ").replace(/\b(soc|mosfet)\b/, (word) => word.toUpperCase());

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

// To the minute while minutes matter.
export function timeLeft(seconds) {
  if (seconds == null) return null;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 600) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes < 2880 ? `${Math.round(minutes / 60)} h` : `${Math.round(minutes / 1440)} days`;
}

const format = (options) => new Intl.DateTimeFormat(undefined, options).format;
export const minuteOf = format({ hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
export const secondOf = format({ hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
export const dayOf = format({ weekday: "long", day: "numeric", month: "long" });
export const dateOf = format({ day: "numeric", month: "short" });

export function midnight(atMs, daysLater = 0) {
  const date = new Date(atMs);
  return new Date(date.getFullYear(), date.getMonth(), date.getDate() + daysLater).getTime();
}
