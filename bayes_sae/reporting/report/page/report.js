"use strict";
// Text reaches the page only through textContent, so that nothing in the data becomes markup.
const SVG = "http://www.w3.org/2000/svg";
const tooltip = document.getElementById("tooltip");
const order = new Intl.Collator(undefined, { numeric: true });

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function mark(tag, attributes) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

// Without case, accents or joiners, and with one form of each Arabic or Persian letter and digit.
function folded(text) {
  return text.toLowerCase().normalize("NFKD").replace(/[\p{M}\p{Cf}\u0640]/gu, "")
    .replace(/[\u064a\u0649]/g, "\u06cc").replace(/\u0643/g, "\u06a9")
    .replace(/[\u0660-\u0669\u06f0-\u06f9]/g, (digit) => digit.charCodeAt(0) % 16);
}

function makeSortable(table, rows) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const numeric = heading.classList.contains("n");
    const keyed = rows.map((row) => {
      const cell = row.cells[column];
      return [numeric ? cell.dataset.rank : cell.textContent, row];
    });
    // Missing values come last in either direction.
    keyed.sort(([a], [b]) => !a - !b || sign * (numeric ? a - b : order.compare(a, b)));
    const body = table.tBodies[0];
    body.replaceChildren();
    for (const [, row] of keyed) body.append(row);
  }));
}

function makeSearchable(panel, rows, named) {
  const box = panel.querySelector("input[type=search]");
  const count = (value) => value.toLocaleString("en");
  let texts;
  function search() {
    const wanted = folded(box.value).split(/\s+/).filter(Boolean);
    if (wanted.length) {
      texts ??= rows.map((row) => folded(
        [...[...row.cells].slice(0, named), row.lastChild].map((cell) => cell.textContent).join(" ")));
    }
    let shown = 0;
    rows.forEach((row, at) => {
      const found = wanted.every((word) => texts[at].includes(word));
      row.classList.toggle("unfound", !found);
      shown += found;
    });
    panel.querySelector("output").value = `${count(shown)} of ${count(rows.length)} rows`;
  }
  box.addEventListener("input", search);
  search();
}

function makeZoomable(figure, canvas) {
  const view = canvas.viewBox.baseVal;
  const whole = { x: view.x, y: view.y, width: view.width, height: view.height };
  function move(x, y) {
    view.x = Math.min(Math.max(x, whole.x), whole.x + whole.width - view.width);
    view.y = Math.min(Math.max(y, whole.y), whole.y + whole.height - view.height);
  }
  let zoom = 1;
  for (const button of figure.querySelectorAll("[data-zoom]")) {
    button.addEventListener("click", () => {
      const [x, y] = [view.x + view.width / 2, view.y + view.height / 2];
      zoom = Math.min(Math.max(zoom * button.dataset.zoom, 1), 16);
      [view.width, view.height] = [whole.width / zoom, whole.height / zoom];
      move(x - view.width / 2, y - view.height / 2);
      canvas.classList.toggle("zoomed", zoom > 1);
    });
  }
  let last;
  canvas.addEventListener("pointerdown", (event) => { last = event; });
  canvas.addEventListener("pointermove", (event) => {
    if (event.buttons && last && zoom > 1) {
      const scale = canvas.getScreenCTM().a;
      move(view.x - (event.clientX - last.clientX) / scale, view.y - (event.clientY - last.clientY) / scale);
    }
    last = event;
  });
}

function showTooltip(event, title, lines) {
  const names = title.flatMap((text) => [" · ", element("bdi", text)]).slice(1);
  tooltip.replaceChildren(element("strong", ...names),
    ...lines.map((line) => element("div", ...line.map((text) => element("span", text)))));
  tooltip.hidden = false;
  const { clientWidth, clientHeight } = document.documentElement;
  const place = (at, size, room) => Math.max(0, at + 14 + size > room ? at - 14 - size : at + 14);
  tooltip.style.left = "0";
  tooltip.style.left = `${place(event.clientX, tooltip.offsetWidth, clientWidth)}px`;
  tooltip.style.top = `${place(event.clientY, tooltip.offsetHeight, clientHeight)}px`;
}

function makeMap(figure, atlas, table, rows, named) {
  const { layers, weak, unsampled } = JSON.parse(figure.querySelector("script").textContent);
  const part = (name) => figure.querySelector(`.${name}`);
  const areas = [...part("areas").children];
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
  const layer = () => layers[part("layer").selectedIndex];
  const period = () => atlas.periods[part("period")?.selectedIndex ?? 0];

  function paint() {
    const { name, classes, colours, dark, labels } = layer();
    const marks = document.createDocumentFragment();
    let blank = false;
    if (part("slider")) part("slider").value = part("period").selectedIndex;
    period().rows.forEach((row, at) => {
      const kind = classes[row] ?? -1;
      blank ||= kind < 0;
      areas[at].setAttribute("fill", colours[kind] ?? figure.dataset.blank);
      if (weak[row] && kind >= 0) {
        marks.append(mark("use", { href: `#s${at}`, fill: `url(#hatch-${dark[kind] ? "light" : "dark"})` }));
      }
      const [cx, cy] = atlas.centres[at];
      if (unsampled[row]) marks.append(mark("circle", { cx, cy, r: figure.dataset.radius }));
    });
    part("marks").replaceChildren(marks);
    figure.classList.toggle("unmarked", !part("marking").checked);
    part("blank").hidden = !blank;
    part("showing").textContent = [name, period().label].filter(Boolean).join(", ");
    part("classes").replaceChildren(...labels.map((label, kind) => {
      const swatch = element("i");
      swatch.style.background = colours[kind];
      return element("li", swatch, element("span", label));
    }));
  }

  function leave() {
    tooltip.hidden = true;
    part("pointed").removeAttribute("href");
  }

  function point(event) {
    const at = areas.indexOf(event.target);
    if (at < 0) return leave();
    part("pointed").setAttribute("href", `#s${at}`);
    const row = period().rows[at];
    if (!rows[row]) return showTooltip(event, [atlas.ids[at]], [[row < 0 ? "No estimate" : "Not in the table"]]);
    const texts = [...rows[row].cells].map((cell) => cell.textContent);
    const lines = texts.map((text, column) => [headings[column], text]).slice(named);
    if (layer().texts) lines.unshift([layer().name, layer().texts[row]]);
    showTooltip(event, texts.slice(0, named).filter(Boolean), lines);
  }

  figure.addEventListener("change", paint);
  part("slider")?.addEventListener("input", (event) => {
    part("period").selectedIndex = Number(event.target.value);
    paint();
  });
  // A browser may restore the controls of a page that is opened again.
  addEventListener("pageshow", paint);
  addEventListener("scroll", leave, { passive: true });
  for (const type of ["pointermove", "pointerdown"]) part("canvas").addEventListener(type, point);
  part("canvas").addEventListener("pointerleave", (event) => event.pointerType === "touch" || leave());
  makeZoomable(figure, part("canvas"));
}

const panels = [...document.querySelectorAll(".panel")];
const atlas = JSON.parse(document.getElementById("atlas")?.textContent ?? "null");
for (const panel of panels) {
  const table = panel.querySelector(".estimates");
  const rows = [...table.tBodies[0].rows];
  const named = Number(table.dataset.namedBy);
  makeSortable(table, rows);
  makeSearchable(panel, rows, named);
  if (atlas) makeMap(panel.querySelector(".map"), atlas, table, rows, named);
}

const indicator = document.getElementById("indicator");
if (indicator) {
  const choose = () => panels.forEach((panel, at) => panel.classList.toggle("unchosen", at !== indicator.selectedIndex));
  indicator.addEventListener("change", choose);
  addEventListener("pageshow", choose);
  choose();
}
document.body.classList.add("scripted");
