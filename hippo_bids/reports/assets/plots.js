// One figure of a kind shows at a time; those of one title, such as flat and folded, show together.
for (const gallery of document.querySelectorAll(".gallery")) {
  const figures = [...gallery.children];
  const captions = [...new Set(figures.map(figure => figure.dataset.caption))];
  if (captions.length < 2) continue;
  const menu = element("select", {ariaLabel: "Figure", onchange: () => show(menu.selectedIndex)}, ...captions.map(text => new Option(text)), new Option("All of them"));
  function show(place) {
    menu.selectedIndex = place = (place + menu.length) % menu.length;
    for (const figure of figures) figure.hidden = place < captions.length && figure.dataset.caption !== captions[place];
  }
  const step = (sign, title, by) => element("button", {ariaLabel: title, onclick: () => show(menu.selectedIndex + by)}, sign);
  gallery.prepend(element("div", {className: "controls"}, step("‹", "Previous", -1), step("›", "Next", 1), menu));
  show(Math.max(0, captions.findIndex(text => text.endsWith("•"))));
  for (const link of document.querySelectorAll("a[data-shows]")) {
    const own = figures.find(figure => figure.dataset.title === link.dataset.shows);
    if (own) link.addEventListener("click", () => show(captions.indexOf(own.dataset.caption)));
  }
}

// The figures are plain pictures. Whom each dot stands for is fetched when it is first needed.
const REACH_PIXELS = 12, personBox = document.getElementById("person");

async function dotsOf(figure) {
  const packed = await hippo.request(figure.dataset.dots, encodeURI(figure.dataset.dots));
  if (!figure.dots) {
    const numbers = new Uint16Array(hippo.bytes(packed).buffer), image = figure.querySelector("img");
    const [width, height] = ["width", "height"].map(side => image.getAttribute(side));
    figure.dots = Array.from({length: numbers.length / 3}, (_, i) => (
      {x: numbers[3 * i] / width, y: numbers[3 * i + 1] / height, name: page.names[numbers[3 * i + 2]]}));
  }
  return figure.dots;
}

function ring(figure, dots, kind) {
  for (const old of figure.querySelectorAll(`.ring.${kind}`)) old.remove();
  for (const {x, y, name} of dots) {
    const made = element("div", {className: `ring ${kind}${x > 0.8 ? " right" : ""}`}, element("span", {}, name));
    Object.assign(made.style, {left: `${100 * x}%`, top: `${100 * y}%`});
    figure.querySelector(".sheet").append(made);
  }
}

async function ringChosen(figure) {
  const typed = personBox.value.trim(), wanted = typed ? `sub-${typed.replace(/^sub-/, "")}` : figure.dataset.ringed;
  const isWanted = ({name}) => name === wanted || name.startsWith(`${wanted}_`);
  ring(figure, wanted || figure.dots ? (await dotsOf(figure)).filter(isWanted) : [], "chosen");
}

const inView = new Set(), watcher = new IntersectionObserver(entries => {
  for (const {target, isIntersecting} of entries) {
    inView[isIntersecting ? "add" : "delete"](target);
    if (isIntersecting) ringChosen(target);
  }
});
for (const figure of document.querySelectorAll("[data-dots]")) {
  const sheet = figure.querySelector(".sheet");
  let pointed;
  watcher.observe(figure);
  sheet.onpointermove = sheet.onpointerdown = async ({clientX, clientY}) => {
    const dots = await dotsOf(figure), {left, top, width, height} = sheet.getBoundingClientRect();
    const distance = ({x, y}) => Math.hypot(left + x * width - clientX, top + y * height - clientY);
    const nearest = dots.reduce((best, dot) => distance(dot) < distance(best) ? dot : best);
    pointed = distance(nearest) < REACH_PIXELS ? nearest.name : null;
    sheet.style.cursor = page.reports[pointed?.split("_")[0]] ? "pointer" : "";
    ring(figure, dots.filter(dot => dot.name === pointed), "pointed");
  };
  sheet.onpointerleave = () => ring(figure, [], "pointed");
  sheet.onclick = () => {
    const report = page.reports[pointed?.split("_")[0]];
    if (report) open(`${report}#${pointed}`);
  };
}
if (personBox) {
  personBox.oninput = () => inView.forEach(ringChosen);
  personBox.addEventListener("focus", () => personBox.list.append(...page.names.map(name => new Option(name))), {once: true});
}
