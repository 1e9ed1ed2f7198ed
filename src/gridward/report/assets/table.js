// A table that sorts and searches all its rows, and shows a page of them.

const ROWS_PER_PAGE = 12;
const TONES = {
  secure: "good",
  "cuts off load": "mixed",
  violated: "bad",
  diverged: "bad",
  unsurvivable: "bad",
};
const collator = new Intl.Collator("en", { numeric: true });

function tableCell(column, row) {
  const value = column.values[row];
  if (column.type === "text") {
    const isOutcome = column.name === "outcome" && Object.hasOwn(TONES, value);
    return element(
      "td",
      { className: isOutcome ? TONES[value] : value.length > 48 ? "long" : "" },
      value,
    );
  }
  const text = column.type === "whole" ? String(value) : format(value, column.decimals);
  const cell = element("td", { className: /[1-9]/.test(text) ? "number" : "number zero" }, text);
  if (column.name.endsWith("loading_percent") && value != null) {
    const end = Math.min(value / 1.2, 100);
    cell.classList.add("bar");
    cell.style.backgroundImage = `linear-gradient(90deg, ${loadingColour(value)} ${end}%, #0000 0)`;
  }
  return cell;
}

// Blanks come last in either direction.
function rowOrder({ values, type }, direction) {
  const compare = type === "text" ? collator.compare : (a, b) => a - b;
  const isBlank = (row) => values[row] == null || values[row] === "";
  return (a, b) =>
    isBlank(a) - isBlank(b) || (isBlank(a) ? 0 : direction * compare(values[a], values[b]));
}

function tableView(view, { controls }) {
  const { columns } = view,
    count = columns[0].values.length;
  let order = indices(count),
    rows = order,
    page = 0,
    texts = null,
    sorted = null,
    direction = 1;
  const body = element("tbody"),
    position = element("span");
  const turn = (by) => () => ((page += by), show());
  const back = button("‹", "Previous page", turn(-1)),
    on = button("›", "Next page", turn(1));
  const search = labelled(
    element("input", { type: "search", placeholder: "Search", oninput: filter }),
    "Search",
  );

  function tableRow(row) {
    const node = element(
      "tr",
      {},
      columns.map((column) => tableCell(column, row)),
    );
    if (view.outages || view.at?.[row] >= 0) {
      const go = () =>
        view.outages ? announce("outage", view.outages[row]) : announce("locate", view.at[row]);
      const onkeydown = (event) => event.key === "Enter" && go();
      Object.assign(node, { className: "linked", tabIndex: 0, onclick: go, onkeydown });
    }
    return node;
  }

  function show() {
    const first = page * ROWS_PER_PAGE,
      last = Math.min(first + ROWS_PER_PAGE, rows.length);
    body.replaceChildren(...rows.slice(first, last).map(tableRow));
    const span = rows.length
      ? `${format(first + 1)} to ${format(last)} of ${format(rows.length)}`
      : "No row matches";
    position.textContent = `${span}. ${view.note}`;
    back.disabled = page === 0;
    on.disabled = last === rows.length;
    back.hidden = on.hidden = back.disabled && on.disabled;
  }

  function filter() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const named = columns.filter((column) => column.type !== "number");
    if (words.length)
      texts ??= indices(count).map((row) =>
        named
          .map((c) => c.values[row])
          .join(" ")
          .toLowerCase(),
      );
    rows = words.length
      ? order.filter((row) => words.every((word) => texts[row].includes(word)))
      : order;
    page = 0;
    show();
  }

  function sortBy(column, i) {
    direction = sorted === column ? -direction : column.type === "number" ? -1 : 1;
    sorted = column;
    const state = direction > 0 ? "ascending" : "descending";
    headings.forEach((heading, j) => heading.setAttribute("aria-sort", i === j ? state : "none"));
    order = indices(count).sort(rowOrder(column, direction));
    filter();
  }

  const headings = columns.map((column, i) => {
    const unit = column.unit && element("small", {}, ` ${column.unit}`);
    const sorter = element("button", { onclick: () => sortBy(column, i) }, column.title, unit);
    return element("th", { className: column.type === "text" ? "" : "number" }, sorter);
  });
  show();
  controls.append(search);
  const table = element(
    "table",
    { className: columns.length < 4 ? "few" : "" },
    element("thead", {}, element("tr", {}, headings)),
    body,
  );
  return [
    element("div", { className: "rows" }, table),
    element("div", { className: "pager" }, position, back, on),
  ];
}
