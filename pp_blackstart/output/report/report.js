// The page's controls, and its change into paper. Names reach the page as text nodes alone.
const PAPER_PX = [680, 620];
const sheets = [...byId("order").querySelectorAll(".sheet")];
const fillOrders = (part) => part.querySelectorAll("[data-order]").forEach(fillOrder);

function showStep() {
  const chosen = byId("scenario").value, step = Number(byId("step").value);
  const scenario = data.map.scenarios[chosen], minute = scenario.minutes[step];
  colourMap(scenario, step);
  byId("time").textContent = `${minute} min, ${scenario.load[step].toFixed(3)} MW restored`;
  byId("events").textContent = scenario.events[step] || "nothing switches in this step";
  for (const row of sheets[chosen].querySelectorAll("[data-minute]")) {
    row.classList.toggle("now", Number(row.dataset.minute) === minute);
  }
}

function showScenario() {
  const chosen = Number(byId("scenario").value);
  byId("step").max = data.map.scenarios[chosen].minutes.length - 1;
  byId("shown").textContent = `Scenario ${byId("scenario").selectedOptions[0].text} at `;
  byId("charts").replaceChildren(byId(`charts-${chosen}`).content.cloneNode(true));
  sheets.forEach((sheet, k) => sheet.classList.toggle("paper", k !== chosen));
  fillOrders(sheets[chosen]);
  showStep();
}

let folded = null, laidOut = null;

function fitMap() {
  const frame = byId("window"), zoom = Number(byId("zoom").value), key = `${frame.offsetWidth} ${zoom}`;
  // A phone changes its height whenever it scrolls, which is no reason to draw again.
  if (folded || key === laidOut) return;
  laidOut = key;
  const across = (frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth;
  const down = (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight;
  layOutMap(frame.offsetWidth, Math.max(300, Math.floor(0.72 * innerHeight)), zoom);
  frame.scrollTo(across * frame.scrollWidth - frame.clientWidth / 2, down * frame.scrollHeight - frame.clientHeight / 2);
}

function toPaper() {
  if (folded) return;
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((part) => (part.open = true));
  fillOrders(document);
  layOutMap(...PAPER_PX, 1);
}

function toScreen() {
  folded?.forEach((part) => (part.open = false));
  folded = laidOut = null;
  fitMap();
}

byId("scenario").addEventListener("change", showScenario);
byId("step").addEventListener("input", showStep);
byId("zoom").addEventListener("change", fitMap);
addEventListener("resize", fitMap);
document.addEventListener("toggle", (event) => fillOrders(event.target), true);
addEventListener("beforeprint", toPaper);
addEventListener("afterprint", toScreen);
// Some browsers announce printing only as a change of medium.
const paper = matchMedia("print");
paper.addEventListener("change", () => (paper.matches ? toPaper() : toScreen()));
showScenario();
(paper.matches ? toPaper : fitMap)();
