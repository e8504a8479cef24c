// Connects the page's controls, and changes the page for printing and back.
// In all scripts the user's names reach the page as text nodes alone, never as markup.

// The map's width and height on an A4 page, in pixels.
const PAPER_WIDTH_PX = 680;
const PAPER_HEIGHT_PX = 620;
// The map's height on a screen. The rule for #window in report.css has the same two numbers.
const LEAST_WINDOW_PX = 300;
const WINDOW_HEIGHT_SHARE = 0.72;

// Each scenario has a sheet with its switching order.
const orderSheets = [...byId("order").querySelectorAll(".sheet")];
// While the page is printed, these are the sections that were unfolded for that. On a screen it is null.
let unfoldedForPrint = null;
// The width and the zoom for which the map was last laid out on a screen.
let screenLayout = null;

// Shows the chosen step on the map, and marks its rows in the switching order.
function showStep() {
  const chosen = Number(byId("scenario").value);
  const step = Number(byId("step").value);
  const scenario = data.map.scenarios[chosen];
  const minute = scenario.minutes[step];
  colourMap(scenario, step);
  byId("time").textContent = `${minute} min, ${scenario.load[step].toFixed(3)} MW restored`;
  byId("events").textContent = scenario.events[step] || "nothing switches in this step";
  for (const row of orderSheets[chosen].querySelectorAll("[data-minute]")) {
    row.classList.toggle("now", Number(row.dataset.minute) === minute);
  }
}

// Shows the chosen scenario's charts and switching order. The other orders are left to the printed page.
function showScenario() {
  const chosen = Number(byId("scenario").value);
  byId("step").max = data.map.scenarios[chosen].minutes.length - 1;
  byId("shown").textContent = `Scenario ${byId("scenario").selectedOptions[0].text} at `;
  byId("charts").replaceChildren(byId(`charts-${chosen}`).content.cloneNode(true));
  orderSheets.forEach((sheet, k) => sheet.classList.toggle("paper", k !== chosen));
  fillOrdersIn(orderSheets[chosen]);
  showStep();
}

// Lays the map out for its window's width and the chosen zoom, and keeps the same point in the middle.
function fitMap() {
  const mapWindow = byId("window");
  const zoom = Number(byId("zoom").value);
  // A phone changes its height whenever it scrolls, which is no reason to draw again.
  const layout = `${mapWindow.offsetWidth} ${zoom}`;
  if (unfoldedForPrint || layout === screenLayout) return;
  screenLayout = layout;

  const shareAcross = (mapWindow.scrollLeft + mapWindow.clientWidth / 2) / mapWindow.scrollWidth;
  const shareDown = (mapWindow.scrollTop + mapWindow.clientHeight / 2) / mapWindow.scrollHeight;
  const height = Math.max(LEAST_WINDOW_PX, Math.floor(WINDOW_HEIGHT_SHARE * innerHeight));
  layOutMap(mapWindow.offsetWidth, height, zoom);
  mapWindow.scrollTo(
    shareAcross * mapWindow.scrollWidth - mapWindow.clientWidth / 2,
    shareDown * mapWindow.scrollHeight - mapWindow.clientHeight / 2,
  );
}

// Unfolds every section, fills every order, and fits the map to the paper.
function changeToPaper() {
  if (unfoldedForPrint) return;
  unfoldedForPrint = [...document.querySelectorAll("details:not([open])")];
  for (const section of unfoldedForPrint) section.open = true;
  fillOrdersIn(document);
  layOutMap(PAPER_WIDTH_PX, PAPER_HEIGHT_PX, 1);
}

// Folds those sections again, and fits the map to the screen.
function changeToScreen() {
  for (const section of unfoldedForPrint ?? []) section.open = false;
  unfoldedForPrint = null;
  screenLayout = null;
  fitMap();
}

const printMedium = matchMedia("print");

function followMedium() {
  if (printMedium.matches) changeToPaper();
  else changeToScreen();
}

byId("scenario").addEventListener("change", showScenario);
byId("step").addEventListener("input", showStep);
byId("zoom").addEventListener("change", fitMap);
addEventListener("resize", fitMap);
// A playbook is filled when it is unfolded. That event does not bubble, so it has to be captured.
document.addEventListener("toggle", (event) => fillOrdersIn(event.target), { capture: true });
addEventListener("beforeprint", changeToPaper);
addEventListener("afterprint", changeToScreen);
// Some browsers announce printing only as a change of medium.
printMedium.addEventListener("change", followMedium);
showScenario();
followMedium();
