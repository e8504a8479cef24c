// Draws the map in pixels, so that symbols and names keep their size on a phone, on paper and at any zoom.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const DEAD = -1;
const FONT_PX = 12, CELL_PX = 3, MARGIN_PX = 30, MOST_LETTERS = 32;
// The net stays visible under the names of loads: each needs so many pixels of map, and may hide only so much.
const PX_A_NAME = 14000, MOST_HIDDEN = 70;

const star = (tips, outer, inner) =>
  Array.from({ length: 2 * tips }, (_, k) => {
    const radius = k % 2 ? inner : outer;
    return [radius * Math.sin((k * Math.PI) / tips), -radius * Math.cos((k * Math.PI) / tips)];
  });
// In the order in which they are drawn. The last are the first to get their names.
const SHAPES = {
  "other load": star(6, 3.2, 3.2),
  "critical load": star(3, 6.5, 3.25),
  switch: [[-5, -5], [5, -5], [5, 5], [-5, 5]],
  "smart switch": star(2, 9, 9),
  generator: star(4, 13, 6),
  battery: star(5, 15, 6.5),
  grid: star(3, 11, 11),
};

function add(parent, tag, attributes = {}) {
  const element = document.createElementNS(byId("map").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

const lines = data.map.paths.map(([points, status]) => ({ points, status, element: add(byId("map"), "polyline") }));
const leaders = add(byId("map"), "g", { id: "leaders" });
const marks = Object.entries(SHAPES).flatMap(([shape, outline]) =>
  data.map.marks.filter(([kind]) => kind === shape).map(([kind, point, segment, name, status]) => {
    const element = add(byId("map"), "polygon", { points: outline.join(" ") });
    add(element, "title").textContent = `${kind}: ${name}`;
    return { kind, point, segment, name, status, element, isLoad: kind.endsWith("load"), radius: -outline[0][1] };
  }),
);
const names = add(byId("map"), "g", { id: "names", "font-size": FONT_PX });

function legendEntry(text, tag, attributes) {
  const entry = byId("legend").appendChild(document.createElement("span"));
  add(add(entry, "svg", { viewBox: "-16 -16 32 32" }), tag, attributes);
  entry.append(` ${text}`);
}
const strokes = Object.entries(data.map.colours).map(([island, colour]) => [
  colour === data.map.gridColour ? "fed by the grid" : data.map.islands[island] || "dead",
  colour,
]);
for (const [text, stroke] of new Map(strokes)) legendEntry(text, "path", { d: "M-15 0H15", stroke, "stroke-width": 6 });
for (const [shape, outline] of Object.entries(SHAPES)) {
  if (marks.some(({ kind }) => kind === shape)) legendEntry(shape, "polygon", { points: outline.join(" "), fill: "#666" });
}
legendEntry("hollow: open or off", "polygon", { points: SHAPES.switch.join(" "), fill: "#fff", stroke: "#000" });

// Fits the net into a window of this size, and then enlarges it by the zoom.
function layOutMap(windowWidth, windowHeight, zoom) {
  const [wide, high] = data.map.size.map((own) => Math.max(own, 1));
  const scale = zoom * Math.min((windowWidth - 2 * MARGIN_PX) / wide, (windowHeight - 2 * MARGIN_PX) / high);
  const width = Math.max(windowWidth, Math.floor(wide * scale + 2 * MARGIN_PX));
  const height = Math.max(120, Math.floor(high * scale + 2 * MARGIN_PX));
  const place = ([x, y]) => [(x - data.map.size[0] / 2) * scale + width / 2, (y - data.map.size[1] / 2) * scale + height / 2];
  const crowding = Math.max(0.3, Math.min(1, Math.sqrt((width * height) / 2500 / marks.length)));
  for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) {
    byId("map").setAttribute(name, value);
  }
  byId("map").style.setProperty("--stroke", Math.sqrt(crowding));
  for (const line of lines) {
    line.placed = line.points.map(place);
    line.element.setAttribute("points", line.placed.join(" "));
  }
  for (const mark of marks) {
    const size = mark.isLoad ? crowding : Math.max(crowding, 0.7);
    Object.assign(mark, { placed: place(mark.point), reach: mark.radius * size });
    mark.element.setAttribute("transform", `translate(${mark.placed}) scale(${size})`);
  }
  placeNames(width, height, wide * high * scale ** 2);
}

// Each name takes the place near its symbol that hides least of the net, and never one on a name or a major symbol.
function placeNames(width, height, area) {
  const taken = new Map(), SYMBOL = 1e6;
  const cells = (x, y, w, h) => {
    const found = [];
    for (let i = Math.floor(x / CELL_PX); i <= (x + w) / CELL_PX; i++) {
      for (let j = Math.floor(y / CELL_PX); j <= (y + h) / CELL_PX; j++) found.push(i * 16384 + j);
    }
    return found;
  };
  const along = ([x, y], [toX, toY]) => {
    const count = Math.ceil(Math.hypot(toX - x, toY - y) / CELL_PX) || 1;
    return Array.from({ length: count }, (_, k) => cells(x + (k * (toX - x)) / count, y + (k * (toY - y)) / count, 0, 0)[0]);
  };
  const take = (own, cost) => own.forEach((cell) => taken.set(cell, Math.max(cost, taken.get(cell) ?? 0)));
  const costOf = (own) => own.reduce((sum, cell) => sum + (taken.get(cell) ?? 0), 0);
  // A leader may cross a symbol, or a load under its battery would get no name.
  const costOfLeader = (own) => own.reduce((sum, cell) => sum + (taken.get(cell) === SYMBOL ? 8 : costOf([cell])), 0);
  for (const { placed } of lines) placed.slice(1).forEach((point, k) => take(along(placed[k], point), 1));
  for (const { placed: [x, y], reach, isLoad } of marks) take(cells(x - reach, y - reach, 2 * reach, 2 * reach), isLoad ? 3 : SYMBOL);

  const ruler = document.createElement("canvas").getContext("2d");
  const wanted = Object.keys(SHAPES).slice(1).reverse().flatMap((shape) => marks.filter(({ kind }) => kind === shape));
  let loadsLeft = Math.max(12, area / PX_A_NAME), unnamed = 0;
  names.replaceChildren();
  leaders.replaceChildren();
  for (const { kind, name, placed: [x, y], reach, isLoad } of wanted) {
    const letters = [...name];
    const text = letters.length > MOST_LETTERS ? `${letters.slice(0, 18).join("")}…${letters.slice(19 - MOST_LETTERS).join("")}` : name;
    const look = { "font-style": isLoad ? "italic" : "normal", "font-weight": isLoad || kind.endsWith("switch") ? 400 : 700 };
    ruler.font = `${Object.values(look).join(" ")} ${FONT_PX}px sans-serif`;
    const w = ruler.measureText(text).width, h = FONT_PX + 3;
    let best = { cost: isLoad ? MOST_HIDDEN : SYMBOL };
    for (const gap of !isLoad ? [5, 18, 34, 55] : loadsLeft >= 1 ? [5, 18, 34] : []) {
      for (const [dx, dy] of [[0, -1], [0, 1], [1, 0], [-1, 0], [0.7, -0.7], [-0.7, -0.7], [0.7, 0.7], [-0.7, 0.7]]) {
        const tip = [x + dx * (reach + gap), y + dy * (reach + gap)];
        const left = Math.max(1, Math.min(width - w - 1, tip[0] + ((Math.sign(dx) - 1) * w) / 2));
        const top = tip[1] + ((Math.sign(dy) - 1) * h) / 2;
        if (top < 0 || top + h > height) continue;
        const box = cells(left - 1, top, w + 2, h);
        const leader = gap > 5 ? along([x + dx * (reach + 9), y + dy * (reach + 9)], tip) : [];
        const cost = costOf(box) + costOfLeader(leader) + gap;
        if (cost < best.cost) best = { cost, left, top, tip, box, leader };
      }
    }
    if (!best.box) {
      unnamed++;
      continue;
    }
    loadsLeft -= isLoad;
    take([...best.box, ...best.leader], Infinity);
    add(leaders, "line", { x1: x, y1: y, x2: best.tip[0], y2: best.tip[1] });
    add(names, "text", { x: best.left, y: best.top + FONT_PX - 0.5, ...look }).textContent = text;
  }
  byId("unnamed").textContent = unnamed
    ? `For lack of room, ${unnamed} of ${wanted.length} names are left out. On a screen, zoom in or point at a symbol.`
    : "";
}

// A status is its first value, and then each step in which it changes with the new value.
function valueAt(status, step) {
  let k = 0;
  while (status[k + 1] <= step) k += 2;
  return status[k];
}

function colourMap(scenario, step) {
  for (const { element, status } of lines) {
    const island = valueAt(scenario.paths[status], step);
    element.setAttribute("stroke", data.map.colours[island]);
    element.classList.toggle("dead", island === DEAD);
  }
  for (const { element, kind, segment, status, isLoad } of marks) {
    const colour = data.map.colours[valueAt(scenario.segments[segment], step)];
    const on = valueAt(scenario.on[status], step);
    const closes = kind.endsWith("switch") && on && !(step && valueAt(scenario.on[status], step - 1));
    element.setAttribute("fill", on ? colour : "#fff");
    element.setAttribute("stroke", isLoad ? colour : "#000");
    element.setAttribute("stroke-width", closes ? 3.5 : 1.2);
  }
}
