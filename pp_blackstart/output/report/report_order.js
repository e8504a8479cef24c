// Sets switching orders. A table gets its rows only when it is seen or printed, since all of them can be very many.
function append(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function fillOrder(table) {
  const { notes, texts, entries, orders } = data.order;
  const body = table.tBodies[0];
  if (body.rows.length) return;
  const read = (positions) => positions.map((k) => texts[k]);
  for (const [number, position] of orders[table.dataset.order]) {
    const [minute, shared, actions] = entries[position];
    const [verb, island, load, ...own] = read(shared);
    const isList = actions.length > 1;
    const row = append(body, "tr", "", isList ? "list" : "");
    row.dataset.minute = minute;
    append(row, "td", isList ? `${number}–${number + actions.length - 1}` : number, "n");
    append(row, "td", minute, "n");
    const cell = append(row, "td");
    append(cell, "b", verb);
    const [device, detail, adds] = isList ? [`each of these ${actions.length}:`, "", ""] : read(actions[0]);
    cell.append(` ${device}`);
    if (detail) append(cell, "span", ` – ${detail}`, "detail");
    own.forEach((text, k) => {
      if (text) append(cell, "div", ` ${text}`, "note").prepend(append(cell, "i", `${notes[k]}:`));
    });
    if (isList) {
      const list = Object.assign(append(cell, "ol"), { start: number });
      for (const [name, where, mw] of actions.map(read)) {
        append(append(list, "li", name), "span", [where && ` – ${where}`, mw && `, adds ${mw}\u00a0MW`].join(""), "detail");
      }
    }
    append(row, "td", island);
    append(row, "td", adds, "n");
    append(row, "td", load, "n");
  }
}
