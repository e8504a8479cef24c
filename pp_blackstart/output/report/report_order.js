// Sets switching orders from data.order, which report_order.py encodes and explains.
// A table gets its rows only when it is seen or printed, since all of them together can be very many.

// Adds an HTML element with this text as the parent's last child, and returns it.
function appendHtml(parent, tag, text = "", className = "") {
  const element = document.createElement(tag);
  element.textContent = text;
  element.className = className;
  return parent.appendChild(element);
}

function textsAt(positions) {
  return positions.map((position) => data.order.texts[position]);
}

// Returns an entry, which is a single action or a list of like ones, with its texts by name.
function decodeEntry(position) {
  const [minute, shared, encodedActions] = data.order.entries[position];
  const [verb, island, islandLoadMw, ...notes] = textsAt(shared);
  const actions = encodedActions.map(textsAt).map(([device, detail, addsMw]) => ({ device, detail, addsMw }));
  return { minute, verb, island, islandLoadMw, notes, actions };
}

// Fills each order's table inside this part of the page, unless it has its rows already.
function fillOrdersIn(part) {
  for (const table of part.querySelectorAll("[data-order]")) {
    const body = table.tBodies[0];
    if (body.rows.length > 0) continue;
    for (const [firstNumber, position] of data.order.orders[table.dataset.order]) {
      appendEntryRow(body, firstNumber, decodeEntry(position));
    }
  }
}

function appendEntryRow(body, firstNumber, entry) {
  const isList = entry.actions.length > 1;
  const lastNumber = firstNumber + entry.actions.length - 1;
  const row = appendHtml(body, "tr", "", isList ? "list" : "");
  row.dataset.minute = entry.minute;
  appendHtml(row, "td", isList ? `${firstNumber}–${lastNumber}` : firstNumber, "n");
  appendHtml(row, "td", entry.minute, "n");

  const cell = appendHtml(row, "td");
  appendHtml(cell, "b", entry.verb);
  if (isList) {
    cell.append(` each of these ${entry.actions.length}:`);
    appendNotes(cell, entry.notes);
    appendActionList(cell, firstNumber, entry.actions);
  } else {
    const { device, detail } = entry.actions[0];
    cell.append(` ${device}`);
    if (detail) appendHtml(cell, "span", ` – ${detail}`, "detail");
    appendNotes(cell, entry.notes);
  }

  appendHtml(row, "td", entry.island);
  appendHtml(row, "td", isList ? "" : entry.actions[0].addsMw, "n");
  appendHtml(row, "td", entry.islandLoadMw, "n");
}

// Adds a line for each note that is not empty, after its label such as "Expect".
function appendNotes(cell, notes) {
  notes.forEach((text, k) => {
    if (!text) return;
    const note = appendHtml(cell, "div", "", "note");
    appendHtml(note, "i", `${data.order.notes[k]}:`);
    note.append(` ${text}`);
  });
}

function appendActionList(cell, firstNumber, actions) {
  const list = appendHtml(cell, "ol");
  list.start = firstNumber;
  for (const { device, detail, addsMw } of actions) {
    let remarks = "";
    if (detail) remarks += ` – ${detail}`;
    if (addsMw) remarks += `, adds ${addsMw}\u00a0MW`;
    const item = appendHtml(list, "li", device);
    appendHtml(item, "span", remarks, "detail");
  }
}
