const {visits, pictures, stages, given} = hippo.data("content");
const {element} = hippo, byId = id => document.getElementById(id);
const SIDES = {L: "Left", R: "Right"}, STAGES = Object.fromEntries(stages);
const STATUSES = {error: "failed to run", flag: "flagged", warning: "warning", unusual: "unusual", ok: "ok", excluded: "excluded"};
const MOST_REASONS = 3;
const ratings = new Ratings(given, () => say("This browser will not keep ratings. Save and export them before you close the page."));
let current, scope = {side: "", stage: ""}, isLarge = false;

function say(text) {
  Object.assign(byId("message"), {textContent: text, hidden: !text});
}

const verdictsOf = visit => Object.values(ratings.get(visit.name).marks);

function scopeTitle(key) {
  const [side, stage] = key.split("|");
  return [SIDES[side], STAGES[stage] ?? stage].filter(Boolean).join(", ").toLowerCase();
}

// The rows

const picture = (visit, kind) => element("img", {src: visit.start + kind.ending, alt: kind.title});

function fillStrip(visit) {
  const kinds = visit.pictures.map(place => pictures[place]).filter(kind => kind.isInRow);
  visit.strip.append(...kinds.map(kind => element(
    "figure", {}, element("figcaption", {title: kind.title}, kind.title),
    kind.glance ? hippo.crop(picture(visit, kind), kind.glance) : picture(visit, kind))));
  if (!kinds.length) visit.strip.append(element("span", {className: "muted"}, "No pictures."));
}

const nearby = new IntersectionObserver(entries => {
  for (const {target} of entries.filter(entry => entry.isIntersecting)) {
    nearby.unobserve(target);
    fillStrip(visits[target.dataset.place]);
  }
}, {rootMargin: "700px"});

function reasonList(reasons, most) {
  const items = reasons.slice(0, most).map(([level, place, text]) => element(
    "li", {className: level}, place && element("b", {}, `${place}. `), text));
  if (reasons.length > most) items.push(element("li", {className: "limit"}, `And ${reasons.length - most} more.`));
  if (!reasons.length) items.push(element("li", {className: "ok muted"}, "Nothing stands out."));
  return element("ul", {className: "reasons"}, ...items);
}

function makeRow(visit, place) {
  const name = visit.page ? element("a", {href: `${visit.page}#${visit.name}`, target: "_blank"}, visit.name) : visit.name;
  const status = element("span", {className: `tag ${visit.status}`}, STATUSES[visit.status]);
  visit.rating = element("div", {className: "rating"});
  visit.strip = element("div", {className: "strip"});
  visit.row = element("article", {className: "visit", id: visit.name}, element(
    "div", {}, element("div", {className: "who"}, element("span", {className: "rank"}, place + 1), name, status),
    visit.rating, reasonList(visit.reasons, MOST_REASONS)), visit.strip);
  visit.row.dataset.place = place;
  visit.row.onclick = ({target}) => {
    if (target.closest("a, .large")) return;
    if (target.closest(".strip figure")) isLarge = visit !== current || !isLarge;
    choose(visit, isLarge);
  };
  nearby.observe(visit.row);
  showRating(visit);
  return visit.row;
}

function showRating(visit) {
  const {marks, comment, stamp} = ratings.get(visit.name);
  const tags = Object.entries(marks).map(([key, verdict]) => element(
    "span", {className: `tag ${verdict}`}, `${verdict === "pass" ? "✓ passed" : "✗ failed"} ${scopeTitle(key)}`.trim()));
  if (tags.length && stamp !== undefined && stamp !== visit.stamp) {
    tags.push(element("span", {className: "tag warning"}, "results have changed since the rating"));
  }
  visit.rating.replaceChildren(...tags, ...(comment ? [element("q", {}, comment)] : []));
}

function showProgress() {
  const verdicts = visits.map(verdictsOf).filter(own => own.length);
  const failed = verdicts.filter(own => own.includes("fail")).length;
  byId("progress").textContent = `${verdicts.length} of ${visits.length} rated, ${failed} with a fail`;
}

function showLarge() {
  document.querySelector(".large")?.remove();
  if (!isLarge) return;
  const large = element("div", {className: "large"});
  if (current.reasons.length > MOST_REASONS) large.append(reasonList(current.reasons, Infinity));
  for (const kind of current.pictures.map(place => pictures[place])) {
    const image = picture(current, kind);
    large.append(element("figure", {}, element("figcaption", {}, element("strong", {}, kind.title)), image));
    if (kind.frames.length) hippo.flicker(image, kind.frames);
  }
  current.row.append(large);
}

// Moving and rating

function choose(visit, scrolls = true) {
  if (!visit) return;
  current?.row.removeAttribute("aria-current");
  (current = visit).row.setAttribute("aria-current", true);
  byId("current").textContent = visit.name;
  byId("comment").value = ratings.get(visit.name).comment;
  narrow({side: "", stage: ""});
  showLarge();
  // At the top, so that the eye can stay in one place.
  if (scrolls) scrollBy(0, visit.row.getBoundingClientRect().top - document.querySelector("header").offsetHeight);
}

function step(direction, isWanted = () => true) {
  const place = visits.indexOf(current);
  const ahead = direction > 0 ? visits.slice(place + 1) : visits.slice(0, place).reverse();
  choose(ahead.find(visit => !visit.row.hidden && isWanted(visit)));
}

function narrow(chosen) {
  scope = {...scope, ...chosen};
  for (const {button, part, value} of scopes) button.setAttribute("aria-pressed", scope[part] === value);
}

function change(entries) {
  ratings.set(current.name, {...ratings.get(current.name), ...entries});
  showRating(current);
  showProgress();
}

function rate(verdict) {
  const {marks} = ratings.get(current.name), key = `${scope.side}|${scope.stage}`;
  const wider = ["|", `${scope.side}|`, `|${scope.stage}`].find(other => other !== key && marks[other] === "fail");
  if (verdict === "pass" && wider) {
    return say(`This part cannot pass while ${scopeTitle(wider) || "the whole visit"} is failed. Clear the ratings first.`);
  }
  say("");
  change({marks: {...marks, [key]: verdict}, stamp: current.stamp});
  narrow({side: "", stage: ""});
  if (verdict === "pass" && key === "|") step(1);
}

function filter() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const fits = {
    all: () => true,
    doubtful: visit => visit.reasons.length,
    unrated: visit => !verdictsOf(visit).length,
    failed: visit => verdictsOf(visit).includes("fail"),
  }[byId("show").value];
  for (const visit of visits) {
    const text = [visit.name, STATUSES[visit.status], ...visit.reasons.flat(), ratings.get(visit.name).comment].join(" ").toLowerCase();
    visit.row.hidden = !fits(visit) || !words.every(word => text.includes(word));
  }
  if (current.row.hidden) choose(visits.find(visit => !visit.row.hidden));
}

function download(name, text, type) {
  element("a", {download: name, href: URL.createObjectURL(new Blob([text], {type}))}).click();
}

function refresh() {
  visits.forEach(showRating);
  showProgress();
  byId("comment").value = ratings.get(current.name).comment;
}

// The controls

const scopes = [
  ...Object.entries(SIDES).map(([value, title]) => ({part: "side", value, title, key: value.toLowerCase()})),
  ...stages.slice(0, 9).map(([value, title], place) => ({part: "stage", value, title, key: String(place + 1)})),
];
const actions = {
  j: () => step(1), ArrowDown: () => step(1), k: () => step(-1), ArrowUp: () => step(-1),
  n: () => step(1, visit => !verdictsOf(visit).length),
  Enter: () => { isLarge = !isLarge; choose(current); },
  o: () => current.row.querySelector("a")?.click(),
  p: () => rate("pass"),
  f: () => rate("fail"),
  u: () => { say(""); change({marks: {}, comment: byId("comment").value = ""}); },
  c: () => byId("comment").focus(),
  s: () => download("exclude.tsv", ratings.asExclusions(), "text/tab-separated-values"),
  "/": () => byId("search").select(),
  "?": () => byId("keys").showModal(),
  Escape: () => narrow({side: "", stage: ""}),
};
for (const entry of scopes) {
  const {part, value, title, key} = entry;
  actions[key] = () => narrow({[part]: scope[part] === value ? "" : value});
  byId("scopes").append(entry.button = element("button", {onclick: actions[key]}, `${title} `, element("kbd", {}, key)));
}
for (const [id, key] of Object.entries({pass: "p", fail: "f", clear: "u", save: "s", help: "?"})) byId(id).onclick = actions[key];
// After a click, Enter must not press the same button again.
document.querySelector("header").addEventListener("click", ({target, detail}) => detail && target.closest("button")?.blur());
byId("comment").oninput = ({target}) => change({comment: target.value});
byId("search").oninput = filter;
byId("show").onchange = ({target}) => { filter(); target.blur(); };
byId("export").onclick = () => download("ratings.json", ratings.asJson(), "application/json");
byId("import").onchange = async ({target}) => {
  const [file] = target.files;
  try {
    say(`Imported the ratings of ${ratings.adopt(await file.text())} visit(s).`);
  } catch (error) {
    say(`${file.name} was not imported: ${error.message}.`);
  }
  target.value = "";
  byId("keys").close();
  refresh();
};
addEventListener("storage", () => { ratings.read(); refresh(); });
addEventListener("keydown", event => {
  const {key, target} = event;
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing || byId("keys").open) return;
  if (target.matches("input, select")) {
    if (key === "Enter" || key === "Escape") target.blur();
    return;
  }
  const action = actions[key.length === 1 ? key.toLowerCase() : key];
  if (!action || (key === "Enter" && target.matches("button, a"))) return;
  event.preventDefault();
  // A key that is held down must not pass visits that nobody has seen.
  if (!event.repeat || key.toLowerCase() !== "p") action();
});

byId("visits").append(...visits.map(makeRow));
showProgress();
const resumed = visits.find(visit => `#${visit.name}` === location.hash) ?? visits.find(visit => !verdictsOf(visit).length) ?? visits[0];
history.scrollRestoration = "manual";
choose(resumed, resumed !== visits[0]);
