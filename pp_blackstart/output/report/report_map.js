// Draws the map from data.map, which report_map.py encodes and explains.
// It is drawn in pixels, so that symbols and names keep their size on a phone, on paper and at any zoom.
// Its sizes are chosen by eye.
"use strict";

// The scripts after this one use these two as well.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

// The island of what is dead, as in net.res_bs_segment.
const NO_ISLAND = -1;
const FONT_PX = 12;
const MARGIN_PX = 30;
const LEAST_HEIGHT_PX = 120;
// Symbols and lines shrink where the map has fewer square pixels than this for each symbol.
const AREA_A_SYMBOL = 2500;
// They shrink to no less than these shares of their size.
const LEAST_LOAD_SIZE = 0.3;
const LEAST_SYMBOL_SIZE = 0.7;

// Returns the corners of a star round the origin, from its top tip on. With equal radii it is a regular polygon.
function star(nTips, outerRadius, innerRadius) {
  return Array.from({ length: 2 * nTips }, (_, k) => {
    const radius = k % 2 === 0 ? outerRadius : innerRadius;
    const angle = (k * Math.PI) / nTips;
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  });
}

// The corners of each kind of symbol, the first at its top. Later kinds are drawn on top, and get their names first.
const SHAPES = {
  "other load": star(6, 3.2, 3.2),
  "critical load": star(3, 6.5, 3.25),
  switch: [[-5, -5], [5, -5], [5, 5], [-5, 5]],
  "smart switch": star(2, 9, 9),
  generator: star(4, 13, 6),
  battery: star(5, 15, 6.5),
  grid: star(3, 11, 11),
};

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
}

// Adds an SVG element as the parent's last child, and returns it.
function appendSvg(parent, tag, attributes = {}) {
  const element = document.createElementNS(byId("map").namespaceURI, tag);
  setAttributes(element, attributes);
  return parent.appendChild(element);
}

// Adds a line for each branch. Its points are in the map's units, and layOutMap gives it pointsPx.
function createPaths() {
  return data.map.paths.map(([points, group]) => ({ points, group, element: appendSvg(byId("map"), "polyline") }));
}

// Adds a shape for each symbol. Its point is in the map's units, and layOutMap gives it pointPx and radiusPx.
function createSymbols() {
  const created = [];
  for (const [kind, corners] of Object.entries(SHAPES)) {
    const [, topY] = corners[0];
    for (const [symbolKind, point, segment, name, group] of data.map.marks) {
      if (symbolKind !== kind) continue;
      const element = appendSvg(byId("map"), "polygon", { points: corners.join(" ") });
      appendSvg(element, "title").textContent = `${kind}: ${name}`;
      const isLoad = kind.endsWith("load");
      const isSwitch = kind.endsWith("switch");
      created.push({ kind, point, segment, name, group, element, isLoad, isSwitch, fullRadiusPx: -topY });
    }
  }
  return created;
}

function appendLegendEntry(text, tag, attributes) {
  const entry = byId("legend").appendChild(document.createElement("span"));
  const picture = appendSvg(entry, "svg", { viewBox: "-16 -16 32 32" });
  appendSvg(picture, tag, attributes);
  entry.append(` ${text}`);
}

// Lists the islands' colours, with one entry for all grids, and then the kinds of symbols that the map has.
function fillLegend() {
  const colourByLabel = new Map();
  for (const [island, colour] of Object.entries(data.map.colours)) {
    if (colour === data.map.gridColour) colourByLabel.set("fed by the grid", colour);
    else colourByLabel.set(data.map.islands[island] || "dead", colour);
  }
  for (const [label, colour] of colourByLabel) {
    appendLegendEntry(label, "path", { d: "M-15 0H15", stroke: colour, "stroke-width": 6 });
  }
  for (const [kind, corners] of Object.entries(SHAPES)) {
    if (symbols.some((symbol) => symbol.kind === kind)) {
      appendLegendEntry(kind, "polygon", { points: corners.join(" "), fill: "#666" });
    }
  }
  appendLegendEntry("hollow: open or off", "polygon", { points: SHAPES.switch.join(" "), fill: "#fff", stroke: "#000" });
}

// The map's layers, from the bottom up. A leader is the thin line from a symbol to its name.
const paths = createPaths();
const leaderLayer = appendSvg(byId("map"), "g", { id: "leaders" });
const symbols = createSymbols();
const nameLayer = appendSvg(byId("map"), "g", { id: "names", "font-size": FONT_PX });
fillLegend();

// Fits the net into a window of this size in pixels, and then enlarges it by the zoom.
function layOutMap(windowWidth, windowHeight, zoom) {
  // A net on a straight line has no width or no height.
  const [netWidth, netHeight] = data.map.size.map((length) => Math.max(length, 1));
  const scale = zoom * Math.min((windowWidth - 2 * MARGIN_PX) / netWidth, (windowHeight - 2 * MARGIN_PX) / netHeight);
  const width = Math.max(windowWidth, Math.floor(netWidth * scale + 2 * MARGIN_PX));
  const height = Math.max(LEAST_HEIGHT_PX, Math.floor(netHeight * scale + 2 * MARGIN_PX));
  setAttributes(byId("map"), { width, height, viewBox: `0 0 ${width} ${height}` });

  const [middleX, middleY] = data.map.size.map((length) => length / 2);
  const toPixels = ([x, y]) => [(x - middleX) * scale + width / 2, (y - middleY) * scale + height / 2];
  const sizeThatFits = Math.sqrt((width * height) / AREA_A_SYMBOL / symbols.length);
  const loadSize = Math.max(LEAST_LOAD_SIZE, Math.min(1, sizeThatFits));
  byId("map").style.setProperty("--stroke", Math.sqrt(loadSize));
  for (const path of paths) {
    path.pointsPx = path.points.map(toPixels);
    path.element.setAttribute("points", path.pointsPx.join(" "));
  }
  for (const symbol of symbols) {
    const size = symbol.isLoad ? loadSize : Math.max(loadSize, LEAST_SYMBOL_SIZE);
    symbol.pointPx = toPixels(symbol.point);
    symbol.radiusPx = symbol.fullRadiusPx * size;
    symbol.element.setAttribute("transform", `translate(${symbol.pointPx}) scale(${size})`);
  }
  placeNames(width, height, netWidth * netHeight * scale ** 2);
}

// Returns the value in a step. The changes are [first value, step, new value, step, new value, ...].
function valueAt(changes, step) {
  let k = 0;
  while (k + 1 < changes.length && changes[k + 1] <= step) k += 2;
  return changes[k];
}

// Gives everything its island's colour in this step. What is off is hollow, and a switch that closes has a bold edge.
function colourMap(scenario, step) {
  for (const { element, group } of paths) {
    const island = valueAt(scenario.paths[group], step);
    element.setAttribute("stroke", data.map.colours[island]);
    element.classList.toggle("dead", island === NO_ISLAND);
  }
  for (const { element, segment, group, isLoad, isSwitch } of symbols) {
    const colour = data.map.colours[valueAt(scenario.segments[segment], step)];
    const isOn = valueAt(scenario.on[group], step) === 1;
    const wasOn = step > 0 && valueAt(scenario.on[group], step - 1) === 1;
    const closes = isSwitch && isOn && !wasOn;
    setAttributes(element, {
      fill: isOn ? colour : "#fff",
      stroke: isLoad ? colour : "#000",
      "stroke-width": closes ? 3.5 : 1.2,
    });
  }
}
