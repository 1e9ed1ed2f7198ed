// The time axis of a figure. Dragging zooms in, and figures over the same periods follow each other.

const AXIS_HEIGHT = 38;

function ticks(low, high, room, steps = null) {
  const rough = (high - low) / Math.max(room, 1),
    power = 10 ** Math.floor(Math.log10(rough));
  const step =
    steps?.find((s) => s >= rough) ?? power * [1, 2, 5, 10].find((s) => s * power >= rough);
  const first = Math.ceil(low / step - 1e-9),
    count = Math.floor(high / step + 1e-9) - first + 1;
  return {
    values: indices(count).map((i) => (first + i) * step),
    decimals: clamp(-Math.floor(Math.log10(step)), 0, 12),
  };
}

const HOUR_STEPS = [1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 720, 1440, 2160, 4320];

class TimeAxis {
  // `hover(event, time, y)` is called while the pointer is over the plot.
  constructor(axis, surfaces, controls, hover) {
    Object.assign(this, axis, { surfaces, left: 0, right: 1 });
    const start = axis.from ?? axis.edges[0];
    this.whole = this.window = [start, Math.max(axis.edges.at(-1), start + 1e-6)];
    this.reset = element(
      "button",
      { hidden: true, onclick: () => this.zoom(this.whole) },
      "Show all",
    );
    controls.append(this.reset);
    if (axis.periods) listen("zoom", (window) => this.show(window));
    surfaces.forEach((surface) => this.attach(surface, hover));
  }

  x(time) {
    const [low, high] = this.window;
    return this.left + ((time - low) / (high - low)) * (this.right - this.left);
  }

  time(x) {
    const [low, high] = this.window;
    return low + clamp((x - this.left) / (this.right - this.left), 0, 1) * (high - low);
  }

  // The index of the period that contains `time`, by bisection of the edges.
  index(time) {
    let low = 0,
      high = this.edges.length - 2;
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (this.edges[middle] <= time) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  describe(i) {
    if (!this.periods) return `After ${format(this.edges[i])} s`;
    return `Period ${i + 1}` + (this.times ? `, ${this.times[i]}` : "");
  }

  zoom(window) {
    if (this.periods) announce("zoom", window);
    else this.show(window);
  }

  show(window) {
    this.window = window;
    this.reset.hidden = window[0] <= this.whole[0] && window[1] >= this.whole[1];
    this.surfaces.forEach((surface) => surface.redraw());
  }

  attach(surface, hover) {
    const { canvas } = surface,
      mark = element("div", { hidden: true });
    Object.assign(mark.style, {
      position: "absolute",
      top: 0,
      bottom: 0,
      background: "#1b273333",
      pointerEvents: "none",
    });
    surface.node.append(mark);
    let from = null;
    canvas.onpointerdown = (event) => {
      from = surface.pointer(event)[0];
      canvas.setPointerCapture(event.pointerId);
      canvas.onpointermove(event);
    };
    canvas.onpointermove = (event) => {
      const [x, y] = surface.pointer(event);
      mark.hidden = x < this.left && from == null;
      Object.assign(mark.style, {
        left: Math.min(x, from ?? x) + "px",
        width: Math.abs(x - (from ?? x)) + 1 + "px",
      });
      if (mark.hidden) hideTip();
      else hover(event, this.time(x), y);
    };
    canvas.onpointerup = (event) => {
      const x = surface.pointer(event)[0],
        ends = [from ?? x, x].sort((a, b) => a - b);
      const [low, high] = ends.map((end) => this.time(end));
      if (ends[1] - ends[0] > 8 && high - low > 1e-6) this.zoom([low, high]);
      from = null;
      mark.hidden = true;
    };
    canvas.onpointercancel = () => (from = null);
    canvas.addEventListener("pointerleave", () => (mark.hidden = true));
    canvas.ondblclick = () => this.zoom(this.whole);
  }

  ticks() {
    const [low, high] = this.window,
      room = (this.right - this.left) / (this.times ? 125 : 70);
    return ticks(low, high, room, this.periods && high - low > 2 ? HOUR_STEPS : null);
  }

  paint(context, top) {
    const { values, decimals } = this.ticks();
    Object.assign(context, { fillStyle: COLOURS.muted, textAlign: "center" });
    for (const value of values) {
      if (this.times && value >= this.whole[1]) continue;
      const stamp = this.times?.[this.index(value + 1e-6)].slice(0, 16);
      const text = stamp ?? format(value, decimals),
        half = context.measureText(text).width / 2;
      context.fillRect(Math.round(this.x(value)), top, 1, 4);
      context.fillText(
        text,
        clamp(this.x(value), half, context.canvas.clientWidth - half),
        top + 13,
      );
    }
    context.fillText(
      this.times ? "Drag to zoom" : `${this.title}; drag to zoom`,
      (this.left + this.right) / 2,
      top + 30,
    );
  }
}
