// The two maps: what each colouring draws, and its legend.

function ramp(...stops) {
  const channels = stops.map((stop) => [1, 3, 5].map((at) => parseInt(stop.slice(at, at + 2), 16)));
  const shades = indices(65).map((step) => {
    const at = (step / 64) * (stops.length - 1),
      i = Math.min(Math.floor(at), stops.length - 2);
    return `rgb(${channels[i].map((from, c) => Math.round(from + (at - i) * (channels[i + 1][c] - from)))})`;
  });
  const key = () => swatch(`linear-gradient(90deg, ${stops})`, "ramp");
  return { at: (share) => shades[Math.round(64 * clamp(share, 0, 1))], key };
}

const VOLTAGE = ramp("#b3391b", "#f0a868", "#e4e2d8", "#79b1d8", "#1c4f96");
const PRICE = ramp("#f3d96b", "#6fc28d", "#2b8f9e", "#35549c", "#48186a");
// A loading counts as an overload only above this percentage, since one at a binding rating can
// round to just over 100.
const OVERLOADED = 100.05;

const LOADINGS = [
  [50, "#a3b5c7", "to 50 %"],
  [75, "#4f86c0", "to 75 %"],
  [90, "#e8b92e", "to 90 %"],
  [OVERLOADED, "#e8720c", "to 100 %"],
  [Infinity, COLOURS.bad, "overloaded"],
];

const loadingColour = (percent) => LOADINGS.find(([most]) => percent <= most)[1];
const largest = (...lists) =>
  extent(...lists).reduce((a, b) => Math.max(a, Math.abs(b) % Infinity || 0), 0);
const known = (states, name) => states.map((state) => state[name] ?? []);

function signedDots(values, most, below) {
  return (i) =>
    Math.abs(values[i] ?? 0) >= 0.05
      ? [values[i] > 0 ? COLOURS.up : below, Math.sqrt(Math.abs(values[i]) / most)]
      : null;
}

function flowLines(state, most, isColoured) {
  return (j) => {
    const percent = state.loading[j],
      size = Math.sqrt(Math.abs(state.flow[j] ?? 0) / (most || 1));
    if (state.flow[j] == null) return [COLOURS.faint, 0.1, -1];
    return isColoured
      ? [loadingColour(percent ?? 0), size, (percent ?? 0) / 100]
      : ["#c6cfd8", 0.4 * size];
  };
}

// Each of the functions by… is one way to colour the map. It takes all the states that must share
// a scale, and returns a legend and the parts of a scene (see drawing.js) for any of those states.
function byLoading(states, dots, below, names) {
  const mostFlow = largest(...known(states, "flow")),
    most = largest(...states.map(dots));
  // The value that gets the largest circle. It is at least half the largest flow, so that tiny
  // changes are not drawn large.
  const full = Math.max(most, mostFlow / 2);
  return {
    legend: [
      ...LOADINGS.map(([, colour, text], i) =>
        legendEntry(!i && "Loading", swatch(colour, "line"), text),
      ),
      legendEntry(swatch(COLOURS.up, "dot"), names[0]),
      legendEntry(swatch(below, "dot"), names[1]),
      most > 0 && legendEntry(`largest circle ${format(most, most < 10 ? 1 : 0)} MW`),
    ],
    scene: (state) => ({
      line: flowLines(state, mostFlow, true),
      dot: signedDots(dots(state), full, below),
      flow: state.flow,
    }),
  };
}

function byBusValue(states, name, colours, [low, high], [from, to]) {
  const mostFlow = largest(...known(states, "flow"));
  const dot = (value) =>
    value == null || (name === "vm" && !value)
      ? null
      : [colours.at((value - low) / (high - low || 1)), 0.5];
  return {
    legend: [legendEntry(from, colours.key(), to)],
    scene: (state) => ({
      line: flowLines(state, mostFlow, false),
      dot: (i) => dot(state[name][i]),
      isDense: true,
    }),
  };
}

function byVoltage(states) {
  const [low, high] = extent(
    ...known(states, "vm").map((values) => values.filter(Boolean)),
    [0.99, 1.01],
  );
  const reach = Math.min(Math.ceil(100 * Math.max(1 - low, high - 1) - 1e-6) / 100, 0.15),
    ends = [1 - reach, 1 + reach];
  return byBusValue(states, "vm", VOLTAGE, ends, [
    `Voltage ${format(ends[0], 2)}`,
    `${format(ends[1], 2)} pu`,
  ]);
}

// Colours the buses by LMP. The scale leaves out the extremes, which would otherwise give all the
// other buses one colour.
function byPrice(states) {
  const prices = Float64Array.from(
    known(states, "price")
      .flat()
      .filter((price) => price != null),
  ).sort();
  const spare = Math.floor(prices.length / 100),
    ends = [prices[spare], prices.at(-1 - spare)];
  const [under, over] = [ends[0] > prices[0] ? "≤ " : "", ends[1] < prices.at(-1) ? "≥ " : ""];
  return byBusValue(states, "price", PRICE, ends, [
    `Price ${under}${format(ends[0], 2)}`,
    `${over}${format(ends[1], 2)} $/MWh`,
  ]);
}

function byChange(states) {
  const mostFlow = largest(...known(states, "flow")),
    most = largest(...known(states, "change"));
  return {
    legend: [
      legendEntry(swatch(COLOURS.up, "dot"), "more output than in the plain OPF"),
      legendEntry(swatch(COLOURS.down, "dot"), "less"),
      legendEntry(most ? `largest circle ${format(most, 1)} MW` : "no unit moves"),
    ],
    scene: (state) => ({
      line: flowLines(state, mostFlow, false),
      dot: signedDots(state.change, most, COLOURS.down),
    }),
  };
}

function facts(geometry, state, changeName) {
  return (item) => {
    const j = item - geometry.buses,
      at = (name, i = item) => state[name]?.[i] ?? null;
    if (j >= 0) {
      const flow = at("flow", j),
        [a, b] = geometry.ends(item).map((i) => geometry.bus[i]);
      const way = flow < 0 ? `From ${b} to ${a}` : `From ${a} to ${b}`;
      return [
        [way, amount(flow && Math.abs(flow), 1, "MW")],
        ["Loading", amount(at("loading", j), 1, "%")],
      ];
    }
    return [
      ["Voltage", at("vm") === 0 ? "cut off" : amount(at("vm"), 4, "pu")],
      ["Price", amount(at("price"), 2, "$/MWh")],
      ["Generation", amount(at("generation") || null, 1, "MW")],
      ["Load", amount(at("load") || null, 1, "MW")],
      [changeName, amount(at("change") || null, 1, "MW")],
      ["Imbalance", amount(at("mismatch") || null, 2, "MW")],
      ["Imbalance", amount(at("mismatchQ") || null, 2, "Mvar")],
    ];
  };
}

const brokenKey = () => legendEntry(swatch(COLOURS.bad, "ring"), "breaks a limit");

function mapView(view, { controls, title, geometry, section }) {
  const { frames } = view,
    camera = new Camera(geometry),
    pane = new Pane(camera, title);
  const net = (frame) => frame.generation.map((mw, i) => mw - frame.load[i]);
  const colourings = [
    ["Loading", "flow", () => byLoading(frames, net, COLOURS.load, ["net generation", "net load"])],
    ["Voltage", "vm", () => byVoltage(frames)],
    ["Price", "price", () => byPrice(frames)],
    ["Change from plain OPF", "change", () => byChange(frames)],
  ].filter(([, name]) => frames.every((frame) => frame[name]));
  const legend = element("div", { className: "legend" }),
    when = element("span");
  let colouring = colourings[0][2](),
    frame = frames[view.start];

  function show() {
    const broken = frame.broken ?? [];
    pane.show({
      ...colouring.scene(frame),
      broken,
      lost: [],
      facts: facts(geometry, frame, "Change from plain OPF"),
    });
    const dcKey = geometry.dc.length && legendEntry(swatch(COLOURS.storage, "dashed"), "DC line");
    legend.replaceChildren(
      ...[...colouring.legend, broken.length && brokenKey(), dcKey].filter(Boolean),
    );
    when.textContent = frame.label;
  }

  if (frames.length > 1) {
    const oninput = (event) => ((frame = frames[event.target.value]), show());
    const slider = element("input", {
      type: "range",
      max: frames.length - 1,
      value: view.start,
      oninput,
    });
    controls.append(when, labelled(slider, "Period"));
  }
  controls.append(
    tabs(
      colourings.map(([name]) => name),
      (i) => ((colouring = colourings[i][2]()), show()),
    ),
  );
  listen("locate", (item) => {
    camera.marked = item;
    camera.frame([item]);
    section.scrollIntoView({ behavior: "smooth" });
  });
  show();
  return [pane.node, legend];
}

// A stored state lists only some elements. This gives each figure by element, with gaps.
function spreadOut(stored, dispatch) {
  const state = {};
  for (const [name, values] of Object.entries(
    stored?.[dispatch] ?? { flow: [], loading: [], change: [], vm: [] },
  )) {
    const at = name === "flow" || name === "loading" ? stored?.branches : stored?.buses;
    state[name] = [];
    values.forEach((value, i) => (state[name][at[i]] = value));
  }
  return state;
}

function troubleOf(geometry, state) {
  const unbalanced = indices(geometry.buses).filter((i) => state.mismatch[i] || state.mismatchQ[i]);
  const overloaded = indices(geometry.branches).filter((j) => state.loading[j] > OVERLOADED);
  return [...unbalanced, ...overloaded.map((j) => geometry.buses + j)];
}

function stateInWords(geometry, state, isWhole) {
  const peak = extent(state.loading)[1],
    words = [];
  if (peak >= 90 || (isWhole && peak >= 0)) {
    words.push(
      `highest loading ${format(peak, 1)} %, on ${geometry.branch[state.loading.indexOf(peak)]}`,
    );
  } else words.push("no branch reaches 90 % of a rating");
  for (const [name, unit] of [
    ["mismatch", "MW"],
    ["mismatchQ", "Mvar"],
  ]) {
    const total = state[name].reduce((sum, value) => sum + Math.abs(value), 0);
    if (total) words.push(`${format(total, total < 1 ? 2 : 1)} ${unit} unbalanced`);
  }
  return words.join("; ");
}

function outageInWords(view, k) {
  const count = format(view.violations[k]);
  const inAll = view.relieved
    ? `. The cheapest relief found leaves ${count} violations`
    : ` (${count} violations in all)`;
  const others = view.violations[k] > 1 ? inAll : "";
  const words =
    {
      secure: "every limit holds",
      violated: view.text[k] + others,
      diverged: "no power flow was found",
    }[view.outcome[k]] ?? "it was not run";
  return (
    `: ${words}.` +
    (view.lostLoad[k] > 0 ? ` It cuts off ${format(view.lostLoad[k], 1)} MW of load.` : "")
  );
}

function outagesView(view, { controls, title, geometry, section }) {
  const camera = new Camera(geometry),
    stored = new Map(view.states.map((state) => [state.outage, state]));
  const panes = {
    opf: new Pane(camera, `${title}, from the plain OPF`),
    own: new Pane(camera, title),
  };
  const row = element("div", {}, panes.opf.node, panes.own.node);
  const story = element("p", { className: "story" }),
    legend = element("div", { className: "legend" });
  const option = (k) =>
    element(
      "option",
      { value: k },
      view.labels[k] + (view.outcome[k] === "secure" ? "" : ` (${view.outcome[k]})`),
    );
  const list = labelled(element("select", { onchange: () => choose(+list.value) }), "Contingency");
  const offered = stored.size ? [...stored.keys()] : indices(Math.min(view.labels.length, 50));
  const colourings = [
    (states) => byLoading(states, (s) => s.change, COLOURS.down, ["output rises", "output falls"]),
    byVoltage,
  ];
  let chosen,
    colouring = 0;

  function show() {
    const source = stored.get(chosen),
      names = source?.opf ? ["opf", "own"] : ["own"];
    const states = names.map((name) => spreadOut(source, name)),
      { scene, legend: keys } = colourings[colouring](states);
    const isWhole = source?.branches.length === geometry.branches,
      marked = [...view.lost[chosen]];
    row.className = source?.opf ? "panes pair" : "panes";
    panes.opf.node.hidden = !source?.opf;
    names.forEach((name, i) => {
      const broken = name === "own" ? view.broken[chosen] : troubleOf(geometry, states[i]),
        { caption } = panes[name];
      panes[name].show({
        ...scene(states[i]),
        broken,
        lost: view.lost[chosen],
        facts: facts(geometry, states[i], "Change of output"),
      });
      marked.push(...broken);
      caption.hidden = !source?.opf;
      const whose = element("b", {}, name === "own" ? "This dispatch" : "Plain OPF");
      if (source) caption.replaceChildren(whose, `: ${stateInWords(geometry, states[i], isWhole)}`);
    });
    story.replaceChildren(element("b", {}, view.labels[chosen]), outageInWords(view, chosen));
    const rest =
      !isWhole &&
      legendEntry(
        swatch(COLOURS.faint, "line"),
        source ? "among the least changed" : "flow not stored",
      );
    legend.replaceChildren(
      ...[
        legendEntry(element("b", {}, "✕"), "lost"),
        brokenKey(),
        ...(source ? keys : []),
        rest,
      ].filter(Boolean),
    );
    return marked;
  }

  function choose(k) {
    chosen = k;
    list.replaceChildren(...(offered.includes(k) ? offered : [k, ...offered]).map(option));
    list.value = k;
    camera.frame(show());
  }

  controls.append(
    list,
    ...(stored.size ? [tabs(["Loading", "Voltage"], (i) => ((colouring = i), show()))] : []),
  );
  listen("outage", (k) => (choose(k), section.scrollIntoView({ behavior: "smooth" })));
  choose(view.start);
  return [story, row, legend];
}
