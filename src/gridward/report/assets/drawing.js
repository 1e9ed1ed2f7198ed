// Draws the grid, and lets the user move about in it. Elements are numbered: buses, then branches.
//
// A scene says what to draw:
//   line(j), dot(i)  [colour, size] of a branch or bus, or nothing for none; sizes run from 0 to 1
//   flow             by branch, for arrows
//   broken, lost     lists of elements, to be marked
//   facts(element)   rows of its tooltip

const MOST_LABELS = 140;
// With more branches than this, dragging moves a bitmap, and the grid is redrawn when it stops.
const DRAWN_WHILE_MOVING = 2500;

class Geometry {
  constructor(grid) {
    Object.assign(this, grid, { buses: grid.x.length, branches: grid.from.length });
    [this.width, this.height] = [grid.x, grid.y].map((values) => extent(values, [1])[1]);
    const seen = new Map(),
      pair = (j) =>
        Math.min(grid.from[j], grid.to[j]) * this.buses + Math.max(grid.from[j], grid.to[j]);
    const rank = grid.from.map((_, j) =>
      seen.set(pair(j), (seen.get(pair(j)) ?? 0) + 1).get(pair(j)),
    );
    // Parallel branches lie side by side.
    this.side = rank.map(
      (r, j) => (r - (seen.get(pair(j)) + 1) / 2) * Math.sign(grid.to[j] - grid.from[j]),
    );
    this.spacing = Math.sqrt((this.width * Math.max(this.height, this.width / 4)) / this.buses);
  }

  ends(item) {
    return item < this.buses ? [item] : [this.from[item - this.buses], this.to[item - this.buses]];
  }

  label(i) {
    return this.name[i] ? `${this.bus[i]} ${this.name[i]}` : this.bus[i];
  }

  title(item) {
    if (item < this.buses) return `Bus ${this.label(item)}`;
    return this.branch[item - this.buses].replace(
      /^(branch|transformer) /,
      (word) => word[0].toUpperCase() + word.slice(1),
    );
  }
}

// The view that several maps share: its centre, and its zoom, which is 1 for the whole grid.
class Camera {
  constructor(geometry) {
    Object.assign(this, { geometry, panes: [], marked: -1 });
    this.fit();
  }

  fit() {
    this.move(this.geometry.width / 2, this.geometry.height / 2, 1);
  }

  move(x, y, zoom) {
    const { width, height } = this.geometry;
    Object.assign(this, {
      x: clamp(x, 0, width),
      y: clamp(y, 0, height),
      zoom: clamp(zoom, 1, 2000),
    });
    this.panes.forEach((pane) => pane.follow());
  }

  // Shows these elements and some buses around them. A small grid stays whole.
  frame(items) {
    const g = this.geometry,
      buses = items.flatMap((item) => g.ends(item));
    const [[left, right], [top, bottom]] = [g.x, g.y].map((values) =>
      extent(buses.map((i) => values[i])),
    );
    const room = (size) => 1.2 * size + 8 * g.spacing;
    const zoom = Math.min(
      g.width / room(right - left),
      Math.max(g.height, g.width / 2) / room(bottom - top),
    );
    const within = (middle, size) => clamp(middle, (0.3 * size) / zoom, size - (0.3 * size) / zoom);
    if (!buses.length || zoom < 1.3) this.fit();
    else this.move(within((left + right) / 2, g.width), within((top + bottom) / 2, g.height), zoom);
  }
}

class Pane {
  constructor(camera, label) {
    Object.assign(this, {
      camera,
      geometry: camera.geometry,
      caption: element("p", { hidden: true }),
    });
    this.surface = new Surface("", label, (context, width, height) =>
      this.paint(context, width, height),
    );
    const zoomBy = (factor) => () => camera.move(camera.x, camera.y, camera.zoom * factor);
    const buttons = [
      button("+", "Zoom in", zoomBy(2)),
      button("−", "Zoom out", zoomBy(0.5)),
      button("All", "Show all", () => camera.fit()),
    ];
    this.surface.node.append(element("div", { className: "zoom" }, buttons));
    this.node = element("div", { className: "pane" }, this.caption, this.surface.node);
    camera.panes.push(this);
    this.attach(this.surface.canvas);
  }

  show(scene) {
    this.scene = scene;
    this.surface.redraw();
  }

  // From the grid's places to pixels: x·scale + left, and y·scale + top.
  transform() {
    const { width, height } = this.surface,
      { geometry, camera } = this;
    const scale =
      camera.zoom *
      Math.min((width - Math.min(width / 9, 90)) / geometry.width, (height - 50) / geometry.height);
    return { scale, left: width / 2 - camera.x * scale, top: height / 2 - camera.y * scale };
  }

  follow() {
    const { canvas } = this.surface;
    canvas.classList.toggle("zoomed", this.camera.zoom > 1);
    if (!this.painted || this.geometry.branches <= DRAWN_WHILE_MOVING) return this.surface.redraw();
    const now = this.transform(),
      by = now.scale / this.painted.scale;
    const shift = `${now.left - by * this.painted.left}px, ${now.top - by * this.painted.top}px`;
    canvas.style.transform = `translate(${shift}) scale(${by})`;
    clearTimeout(this.resting);
    this.resting = setTimeout(() => this.surface.redraw(), 120);
  }

  attach(canvas) {
    const { camera, surface } = this,
      touches = new Map();
    let isActive = false;
    const zoomAt = ([x, y], factor) => {
      const by = clamp(camera.zoom * factor, 1, 2000) / camera.zoom,
        drift = (1 - 1 / by) / this.transform().scale;
      camera.move(
        camera.x + (x - surface.width / 2) * drift,
        camera.y + (y - surface.height / 2) * drift,
        camera.zoom * by,
      );
    };
    canvas.onpointerdown = (event) => {
      isActive = true;
      touches.set(event.pointerId, surface.pointer(event));
      canvas.setPointerCapture(event.pointerId);
      this.hover(event);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => touches.delete(event.pointerId);
    canvas.onpointermove = (event) => {
      const before = touches.get(event.pointerId),
        now = surface.pointer(event);
      if (!before) return this.hover(event);
      hideTip();
      touches.set(event.pointerId, now);
      const other = [...touches.values()].find((place) => place !== now),
        { scale } = this.transform();
      const apart = (place) => Math.hypot(place[0] - other[0], place[1] - other[1]) || 1;
      if (other) zoomAt(other, apart(now) / apart(before));
      else
        camera.move(
          camera.x - (now[0] - before[0]) / scale,
          camera.y - (now[1] - before[1]) / scale,
          camera.zoom,
        );
    };
    canvas.ondblclick = (event) => zoomAt(surface.pointer(event), 2);
    surface.node.onpointerleave = () => (isActive = false);
    // The wheel scrolls the page until the map has been clicked.
    surface.node.addEventListener(
      "wheel",
      (event) => {
        if (!isActive && !event.ctrlKey) return;
        event.preventDefault();
        hideTip();
        zoomAt(
          surface.pointer(event),
          Math.exp(-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -200, 200) / 300),
        );
      },
      { passive: false },
    );
  }

  hover(event) {
    const item = this.painted ? this.itemAt(...this.surface.pointer(event)) : -1;
    if (item < 0) hideTip();
    else showTip(event, this.geometry.title(item), this.scene.facts(item));
  }

  itemAt(x, y) {
    const { buses, branches } = this.geometry,
      { px, py, segments, unit } = this.painted;
    let best = -1,
      nearest = Math.max(3, 8 * unit) ** 2;
    const offer = (item, dx, dy) => {
      if (dx * dx + dy * dy < nearest) [best, nearest] = [item, dx * dx + dy * dy];
    };
    for (let i = 0; i < buses; i++) offer(i, px[i] - x, py[i] - y);
    if (best >= 0) return best;
    nearest = 36;
    for (let j = 0; j < branches; j++) {
      const ax = segments[4 * j],
        ay = segments[4 * j + 1],
        dx = segments[4 * j + 2] - ax,
        dy = segments[4 * j + 3] - ay;
      const along = clamp(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy || 1), 0, 1);
      offer(buses + j, ax + along * dx - x, ay + along * dy - y);
    }
    return best;
  }

  paint(context, width, height) {
    if (!this.scene) return;
    const g = this.geometry,
      { scale, left, top } = this.transform();
    const px = Float32Array.from(g.x, (x) => x * scale + left),
      py = Float32Array.from(g.y, (y) => y * scale + top);
    // Marks shrink as buses crowd together.
    const unit = clamp((g.spacing * scale) / 70, 0.02, 1) ** 0.6,
      segments = new Float32Array(4 * g.branches);
    g.from.forEach((a, j) => {
      const b = g.to[j],
        dx = px[b] - px[a],
        dy = py[b] - py[a],
        shift = (6 * unit * g.side[j]) / (Math.hypot(dx, dy) || 1);
      segments.set(
        [px[a] - dy * shift, py[a] + dx * shift, px[b] - dy * shift, py[b] + dx * shift],
        4 * j,
      );
    });
    this.painted = { scale, left, top, px, py, segments, unit };
    this.surface.canvas.style.transform = "";
    const inside = indices(g.buses).filter(
      (i) => px[i] > -20 && px[i] < width + 20 && py[i] > -20 && py[i] < height + 20,
    );
    context.lineCap = "round";
    this.paintHalos(context);
    this.paintLines(context, width, height, inside.length <= MOST_LABELS);
    const radii = this.paintDots(context, inside);
    this.paintMarks(context, radii);
    if (inside.length <= MOST_LABELS) this.paintLabels(context, inside, radii);
  }

  segment(j) {
    return this.painted.segments.subarray(4 * j, 4 * j + 4);
  }

  stroke(context, [ax, ay, bx, by], strokeStyle, lineWidth, dash = []) {
    Object.assign(context, { strokeStyle, lineWidth }).setLineDash(dash);
    context.beginPath();
    context.moveTo(ax, ay);
    context.lineTo(bx, by);
    context.stroke();
    context.setLineDash([]);
  }

  paintHalos(context) {
    const { buses } = this.geometry;
    for (const [items, colour] of [
      [this.scene.broken, COLOURS.bad + "30"],
      [[this.camera.marked], "#4aa3ff66"],
    ]) {
      for (const item of items) {
        if (item >= buses)
          this.stroke(context, this.segment(item - buses), colour, 8 + 7 * this.painted.unit);
      }
    }
  }

  paintLines(context, width, height, withArrows) {
    const { scene, geometry: g } = this,
      { px, py, unit } = this.painted,
      lost = new Set(scene.lost),
      lines = [];
    for (const [a, b] of g.dc)
      this.stroke(context, [px[a], py[a], px[b], py[b]], COLOURS.storage, 1.5, [2, 4]);
    for (let j = 0; j < g.branches; j++) {
      const [ax, ay, bx, by] = this.segment(j);
      const isOutside =
        Math.max(ax, bx) < 0 ||
        Math.min(ax, bx) > width ||
        Math.max(ay, by) < 0 ||
        Math.min(ay, by) > height;
      if (!isOutside && !lost.has(g.buses + j)) lines.push([j, ...scene.line(j)]);
    }
    // Branches are drawn in order of urgency, so that overloaded ones are not hidden by others.
    lines.sort((a, b) => (a[3] ?? 0) - (b[3] ?? 0));
    for (const [j, colour, size, urgency] of lines) {
      const [ax, ay, bx, by] = this.segment(j);
      context.strokeStyle = context.fillStyle = colour;
      context.lineWidth = Math.max(
        unit * (1.2 + 4.5 * size),
        urgency > 0.9 ? 2.2 : Math.min(0.5 + 1.5 * unit, 1),
      );
      context.beginPath();
      context.moveTo(ax, ay);
      context.lineTo(bx, by);
      context.stroke();
      const length = Math.hypot(bx - ax, by - ay),
        reach = 3 + 0.9 * context.lineWidth;
      if (!withArrows || !scene.flow?.[j] || length < 6 * reach) continue;
      const [dx, dy] = [bx - ax, by - ay].map(
        (d) => (Math.sign(scene.flow[j]) * reach * d) / length,
      );
      const x = (ax + bx) / 2,
        y = (ay + by) / 2;
      context.beginPath();
      context.moveTo(x + dx, y + dy);
      context.lineTo(x - dx - 0.8 * dy, y - dy + 0.8 * dx);
      context.lineTo(x - dx + 0.8 * dy, y - dy - 0.8 * dx);
      context.fill();
    }
  }

  paintDots(context, inside) {
    const { px, py, unit } = this.painted,
      radii = new Float32Array(px.length),
      dots = [];
    for (const i of inside) {
      const [colour, size] = this.scene.dot(i) ?? [COLOURS.rest, 0];
      radii[i] = size
        ? Math.max(unit * 3, Math.sqrt(unit) * 17 * size * (this.scene.isDense ? unit ** 0.5 : 1))
        : unit * 2.6;
      if (size || unit > 0.4) dots.push([i, colour]);
    }
    Object.assign(context, {
      strokeStyle: this.scene.isDense && unit > 0.6 ? "#1b273355" : "#fff",
      lineWidth: 1,
    });
    for (const [i, colour] of dots.sort((a, b) => radii[b[0]] - radii[a[0]])) {
      context.fillStyle = colour;
      if (radii[i] < 1.5) {
        context.fillRect(px[i] - radii[i], py[i] - radii[i], 2 * radii[i], 2 * radii[i]);
        continue;
      }
      context.beginPath();
      context.arc(px[i], py[i], radii[i], 0, 2 * Math.PI);
      context.fill();
      if (radii[i] > 3) context.stroke();
    }
    return radii;
  }

  paintMarks(context, radii) {
    const { buses } = this.geometry,
      { px, py, unit } = this.painted;
    for (const [items, strokeStyle, gap] of [
      [this.scene.broken, COLOURS.bad, 1 + 3 * unit],
      [[this.camera.marked], "#1f7fe8", 8],
    ]) {
      Object.assign(context, { strokeStyle, lineWidth: 1 + unit });
      for (const i of items.filter((item) => item >= 0 && item < buses)) {
        context.beginPath();
        context.arc(px[i], py[i], radii[i] + gap, 0, 2 * Math.PI);
        context.stroke();
      }
    }
    for (const item of this.scene.lost) {
      const [ax, ay, bx, by] =
        item < buses ? [px[item], py[item], px[item], py[item]] : this.segment(item - buses);
      this.stroke(context, [ax, ay, bx, by], COLOURS.ink, 1.5, [3, 5]);
      const x = (ax + bx) / 2,
        y = (ay + by) / 2;
      for (const [colour, thickness] of [
        ["#fff", 6],
        [COLOURS.ink, 2.5],
      ]) {
        for (const d of [6, -6])
          this.stroke(context, [x - 6, y - d, x + 6, y + d], colour, thickness);
      }
    }
  }

  // Labels the buses, largest first, each on the first side where its name hides nothing.
  paintLabels(context, inside, radii) {
    const { px, py } = this.painted;
    const taken = inside.map((i) => [
      px[i] - 0.7 * radii[i],
      py[i] - 0.7 * radii[i],
      1.4 * radii[i],
      1.4 * radii[i],
    ]);
    const isFree = ([x, y, w, h]) =>
      x > 0 &&
      x + w < this.surface.width &&
      !taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h);
    Object.assign(context, {
      font: "11px system-ui, sans-serif",
      fillStyle: COLOURS.ink,
      strokeStyle: "#f8fafbdd",
      lineWidth: 3,
    });
    for (const i of inside.toSorted((a, b) => radii[b] - radii[a])) {
      const text = this.geometry.label(i).slice(0, 28),
        w = context.measureText(text).width,
        r = radii[i] + 2;
      const sides = [
        [-w / 2, -r - 12],
        [-w / 2, r],
        [r, -6],
        [-r - w, -6],
      ];
      const box = sides.map(([dx, dy]) => [px[i] + dx, py[i] + dy, w, 12]).find(isFree);
      if (!box) continue;
      taken.push(box);
      context.strokeText(text, box[0], box[1] + 6);
      context.fillText(text, box[0], box[1] + 6);
    }
  }
}
