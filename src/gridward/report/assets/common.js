// What every figure uses. Text reaches the page only as text nodes, never as markup.

const COLOURS = {
  ink: "#1b2733",
  muted: "#5c6b7a",
  rule: "#e6eaee",
  faint: "#d5dbe1",
  bad: "#c4122f",
  storage: "#6a54b8",
  price: "#1f5fa8",
  rest: "#b4bec8",
  pale: "#dcebd0",
  up: "#1d9466",
  down: "#9a4fb5",
  load: "#5f7387",
};
const PALETTE = [
  "#3f76b4",
  "#e69b3a",
  "#3fa184",
  "#d3695a",
  "#86b6dc",
  "#c9b93e",
  "#a07a5c",
  "#d795bd",
];
const FONT = "12px system-ui, sans-serif";

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const indices = (count) => Array.from({ length: count }, (_, i) => i);
const announce = (name, detail) => dispatchEvent(new CustomEvent(name, { detail }));
const listen = (name, handle) => addEventListener(name, (event) => handle(event.detail));

function element(name, properties = {}, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

function labelled(node, label) {
  node.setAttribute("aria-label", label);
  return node;
}

function button(text, label, onclick) {
  return labelled(element("button", { onclick, title: label }, text), label);
}

const formats = new Map();

// A number as text. With no `decimals`, it gets as many as it takes to show six digits.
function format(value, decimals = null) {
  if (value == null) return "";
  const size = Math.abs(value);
  if (decimals == null && size && (size < 1e-4 || size >= 1e15)) return value.toExponential(2);
  const most = decimals ?? clamp(5 - Math.floor(Math.log10(size || 1)), 0, 9);
  const key = `${decimals} ${most}`;
  if (!formats.has(key)) {
    const digits = { minimumFractionDigits: decimals ?? 0, maximumFractionDigits: most };
    formats.set(key, new Intl.NumberFormat("en-US", digits));
  }
  const text = formats.get(key).format(size);
  return value < 0 && /[1-9]/.test(text) ? "−" + text : text;
}

const amount = (value, decimals, unit) =>
  value == null ? null : `${format(value, decimals)} ${unit}`;

function extent(...lists) {
  let low = Infinity,
    high = -Infinity;
  for (const list of lists) {
    for (const value of list) {
      if (value != null && value < low) low = value;
      if (value != null && value > high) high = value;
    }
  }
  return [low, high];
}

function tabs(names, choose, first = 0) {
  const mark = (chosen) => buttons.forEach((b, i) => b.setAttribute("aria-pressed", i === chosen));
  const buttons = names.map((name, i) =>
    element("button", { onclick: () => (mark(i), choose(i)) }, name),
  );
  mark(first);
  return element("div", { className: "tabs" }, buttons);
}

// One entry of a legend. `shape` is a class of .key: dot, ring, line, dashed, ramp, or none for a square.
function swatch(colour, shape = "") {
  const node = element("i", { className: `key ${shape}` });
  node.style.background = node.style.color = colour;
  return node;
}

const legendEntry = (...pieces) => element("span", {}, ...pieces);

const tip = element("div", { id: "tip", hidden: true });

// Shows the tooltip. `rows` are [label, value, colour]; those with no value are left out.
function showTip(event, title, rows) {
  const line = ([label, value, colour]) =>
    element(
      "div",
      {},
      colour && swatch(colour),
      element("span", {}, label),
      element("span", {}, value),
    );
  tip.replaceChildren(element("b", {}, title), ...rows.filter((row) => row[1] != null).map(line));
  tip.hidden = false;
  const beside = (at, size, room) => Math.max(at + 14 + size < room ? at + 14 : at - 14 - size, 2);
  tip.style.left = tip.style.top = 0;
  const { offsetWidth, offsetHeight } = tip;
  tip.style.left = beside(event.clientX, offsetWidth, innerWidth) + "px";
  tip.style.top = beside(event.clientY, offsetHeight, innerHeight) + "px";
}

function hideTip() {
  tip.hidden = true;
}

// A canvas that fills its box, and is painted at most once for each frame.
class Surface {
  constructor(className, label, paint) {
    this.canvas = labelled(element("canvas", { role: "img", onpointerleave: hideTip }), label);
    this.node = element("div", { className: `surface ${className}` }, this.canvas);
    this.context = this.canvas.getContext("2d");
    this.paint = paint;
    new ResizeObserver(() => this.draw()).observe(this.node);
  }

  redraw() {
    this.pending ||= requestAnimationFrame(() => this.draw());
  }

  draw() {
    cancelAnimationFrame(this.pending);
    this.pending = 0;
    const { clientWidth: width, clientHeight: height } = this.node;
    if (!width || !height) return;
    const ratio = Math.min(devicePixelRatio, 16000 / height);
    Object.assign(this, { width, height });
    Object.assign(this.canvas, {
      width: Math.round(width * ratio),
      height: Math.round(height * ratio),
    });
    this.context.scale(ratio, ratio);
    Object.assign(this.context, { font: FONT, textBaseline: "middle", lineJoin: "round" });
    this.paint(this.context, width, height);
  }

  pointer(event) {
    const box = this.node.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }
}
