const ROWS_AT_FIRST = 15, FEWEST_TO_SEARCH = 10;
const collator = new Intl.Collator("en", {numeric: true});

function cellText({cells, texts}, row) {
  const value = cells[row];
  if (texts) return texts[value];
  if (value === null) return "n/a";
  return value && Math.abs(value) < 0.001 ? value.toExponential(2) : String(value);
}

function makeCell(column, row) {
  const text = cellText(column, row), {name} = column;
  const address = {participant_id: page.reports, chart: page.charts}[name]?.[text];
  if (typeof address === "string") return element("td", {}, element("a", {href: address}, text));
  if (name === "status") {
    const tone = {ok: "ok", warning: "warning", outlier: "warning"}[text] ?? "flag";
    return element("td", {}, element("span", {className: `tag ${tone}`}, text));
  }
  const isFound = name === "p_fdr" && column.cells[row] !== null && column.cells[row] < 0.05;
  const className = column.texts ? (text.length > 60 ? "prose" : "") : `number${isFound ? " found" : ""}`;
  return element("td", {className}, text);
}

function makeTable(place) {
  const {columns, count, filters, chosen} = JSON.parse(place.firstElementChild.textContent);
  if (!count) return;
  const order = Array.from({length: count}, (_, row) => row), body = element("tbody"), tests = [];
  const status = element("span", {className: "muted", role: "status"});
  const more = element("button", {onclick: () => { most *= 10; show(); }}, "Show more");
  let most = ROWS_AT_FIRST, lines;

  function show() {
    const rows = order.filter(row => tests.every(test => test(row)));
    body.replaceChildren(...rows.slice(0, most).map(
      row => element("tr", {}, ...columns.map(column => makeCell(column, row)))));
    status.textContent = rows.length > most ? `${most} of ${rows.length} rows` : `${rows.length} row(s)`;
    more.hidden = rows.length <= most;
  }

  function sort(column, heading) {
    const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    const {cells, texts} = column;
    order.sort((a, b) => {
      if (cells[a] === null || cells[b] === null) return (cells[a] === null) - (cells[b] === null);
      return direction * (texts ? collator.compare(texts[cells[a]], texts[cells[b]]) : cells[a] - cells[b]);
    });
    show();
  }

  const controls = element("div", {className: "controls", hidden: count < FEWEST_TO_SEARCH});
  let words = [];
  controls.append(element("input", {type: "search", placeholder: "Search", ariaLabel: "Search", oninput: ({target}) => {
    words = target.value.toLowerCase().split(/\s+/).filter(Boolean);
    lines ??= Array.from({length: count}, (_, row) => columns.map(column => cellText(column, row)).join(" ").toLowerCase());
    show();
  }}));
  tests.push(row => words.every(word => lines[row].includes(word)));
  for (const {name, texts, cells} of columns.filter(c => filters.includes(c.name) && c.texts?.length > 1)) {
    const title = {label: "term", hemi: "side"}[name] ?? name;
    const menu = element("select", {name: title, ariaLabel: title, onchange: show}, new Option(`Every ${title}`, -1), ...texts.map((text, i) => new Option(text, i)));
    if (!controls.hidden) menu.value = texts.indexOf(chosen[name]);
    tests.push(row => menu.selectedIndex < 1 || cells[row] === menu.selectedIndex - 1);
    controls.append(menu);
  }
  const corrected = columns.find(column => column.name === "p_fdr")?.cells.map(p => p !== null && p < 0.05);
  if (corrected?.includes(false)) {
    const box = element("input", {type: "checkbox", onchange: show});
    tests.push(row => !box.checked || corrected[row]);
    controls.append(element("label", {}, box, " FDR p < 0.05"));
  }
  const headings = columns.map(column => {
    const heading = element("th", {className: column.texts ? "" : "number", title: column.about});
    heading.append(element("button", {onclick: () => sort(column, heading)}, column.name));
    return heading;
  });
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  place.append(controls, element("div", {className: "scroll"}, table), element("div", {className: "controls", hidden: controls.hidden}, status, more));
  show();
}

for (const place of document.querySelectorAll(".table")) {
  const fold = place.closest("details:not([open])");
  if (fold) fold.addEventListener("toggle", () => makeTable(place), {once: true});
  else makeTable(place);
}
