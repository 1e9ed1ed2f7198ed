// Stacked areas, bands and lines over time. Each value holds for its whole period.

function chartView(view, { controls, title }) {
  let next = 0;
  const all = view.series.map((s) => ({
    ...s,
    colour: COLOURS[s.colour] ?? PALETTE[next++ % PALETTE.length],
  }));
  const surface = new Surface("chart", title, paint);
  const axis = new TimeAxis(view.axis, [surface], controls, hover);

  // Periods narrower than two pixels are pooled: a band keeps its extremes, the rest their mean.
  function pooled(width) {
    const [first, last] = axis.window.map((time) => axis.index(time));
    const size = view.converging ? 1 : Math.max(Math.ceil((2 * (last - first + 1)) / width), 1);
    const perDay = Math.round(24 / (axis.edges[1] - axis.edges[0]));
    const each =
      axis.periods && size > perDay / 4 ? Math.ceil(size / perDay) * perDay || size : size;
    const starts = indices(Math.ceil((last + 1 - first) / each)).map((i) => first + i * each);
    const pool = (values, reduce) =>
      starts.map((start) => {
        const some = values
          .slice(start, Math.min(start + each, last + 1))
          .filter((value) => value != null);
        return some.length ? reduce(some) : null;
      });
    return { each, edges: [...starts, last + 1].map((i) => axis.edges[i]), pool };
  }

  function shapes(pool) {
    const mean = (some) => some.reduce((a, b) => a + b) / some.length,
      piles = { 1: [], "-1": [] };
    return all.flatMap((s) => {
      if (s.style === "band") {
        return {
          ...s,
          high: pool(s.values, (v) => extent(v)[1]),
          low: pool(s.low, (v) => extent(v)[0]),
        };
      }
      if (s.style !== "area") return { ...s, high: pool(s.values, mean) };
      return [1, -1].map((sign) => {
        const part = pool(s.values, (some) =>
          mean(some.map((value) => (value * sign > 0 ? value : 0))),
        );
        const low = part.map((_, i) => piles[sign][i] ?? 0);
        piles[sign] = part.map((value, i) => low[i] + value);
        return { ...s, low, high: piles[sign] };
      });
    });
  }

  // The range of the vertical axis. In the chart of a search it leaves out the first quarter of the
  // time, because early objectives can be so large that all later ones would look flat.
  function range(drawn, edges) {
    let [low, high] = view.range ?? extent(...drawn.flatMap((s) => [s.high, s.low ?? []]));
    if (view.converging) {
      const late = edges.findLastIndex((edge) => edge <= (3 * axis.window[0] + axis.window[1]) / 4);
      const [a, b] = extent(...drawn.map((s) => s.high.slice(clamp(late, 0, s.high.length - 1))));
      const reach = 4 * Math.min(b - a, Math.abs(a) / 4) + 2e-3 * Math.abs(a);
      if (a <= b) [low, high] = [Math.max(low, a - reach), Math.min(high, b + reach)];
      // Later values can still be orders of magnitude off, so only those near the last ones count.
      const [c, d] = extent(drawn.map((s) => s.high.at(-1)));
      const size = 2 * Math.max(Math.abs(c), Math.abs(d));
      const isNear = (value) => c - size <= value && value <= d + size;
      const [e, f] = extent(...drawn.map((s) => s.high.filter(isNear)));
      if (e < f) [low, high] = [Math.max(low, e), Math.min(high, f)];
    }
    if (!(low <= high)) return [0, 1];
    const margin = view.range ? 0 : 0.05 * (high - low) || 0.01 * Math.abs(high) || 1;
    return [low === 0 ? 0 : low - margin, high + margin];
  }

  function paint(context, width, height) {
    const top = 24,
      bottom = height - AXIS_HEIGHT,
      { each, edges, pool } = pooled(width - 60);
    const drawn = shapes(pool),
      [low, high] = range(drawn, edges);
    const y = (value) => clamp(bottom - ((value - low) / (high - low)) * (bottom - top), -1e4, 1e4);
    const { values, decimals } = ticks(low, high, (bottom - top) / 34);
    const widest = Math.max(
      ...values.map((value) => context.measureText(format(value, decimals)).width),
    );
    Object.assign(axis, { left: Math.max(widest + 10, 52), right: width - 8 });
    context.fillStyle = COLOURS.muted;
    const [least, most] = extent(...drawn.map((s) => s.high));
    const isCut = view.converging && (least < low || most > high);
    const remarks = [
      view.unit,
      each > 1 && `means of ${format(each)} periods`,
      isCut && "early values are off the scale",
    ];
    context.fillText(remarks.filter(Boolean).join("; "), 0, 8);
    context.textAlign = "right";
    for (const value of values) {
      context.fillStyle = value ? COLOURS.rule : COLOURS.rest;
      context.fillRect(axis.left, Math.round(y(value)), axis.right - axis.left, 1);
      context.fillStyle = COLOURS.muted;
      context.fillText(format(value, decimals), axis.left - 8, y(value));
    }
    axis.paint(context, bottom);
    context.rect(axis.left, top - 2, axis.right - axis.left, bottom - top + 4);
    context.clip();
    const steps = (levels) =>
      levels.flatMap((level, i) =>
        level == null ? [] : [i, i + 1].map((j) => [axis.x(edges[j]), y(level)]),
      );
    for (const s of drawn) {
      context.beginPath();
      for (const [px, py] of [...steps(s.high), ...steps(s.low ?? []).reverse()])
        context.lineTo(px, py);
      Object.assign(context, {
        fillStyle: shade(s),
        strokeStyle: s.colour,
        lineWidth: edges.length > 200 ? 1.2 : 2,
      });
      context.setLineDash(s.style === "dashed" ? [6, 4] : []);
      if (s.low) context.fill();
      else context.stroke();
    }
  }

  function shade(s) {
    return s.style === "band" ? s.colour + "38" : s.colour;
  }

  function hover(event, time) {
    if (time < axis.edges[0]) return hideTip();
    const i = axis.index(time),
      decimals = view.converging ? 2 : null;
    const value = (s) =>
      (s.low ? `${format(s.low[i])} to ` : "") + amount(s.values[i], decimals, view.unit);
    const rows = all.filter((s) => s.values[i] != null).map((s) => [s.name, value(s), s.colour]);
    showTip(event, axis.describe(i), view.converging ? rows : rows.reverse());
  }

  const keys = all.map((s) => legendEntry(swatch(shade(s), s.style), s.name));
  return [surface.node, element("div", { className: "legend" }, keys)];
}
