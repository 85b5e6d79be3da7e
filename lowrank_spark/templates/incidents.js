// Findings, the calendar, and the parts that only the page of a watch has. It follows report.js.
"use strict";

function clear(place) {
  place.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
  place.replaceChildren();
}

/** Text to paste, with a button that copies it. A page from a file may not use the clipboard's API. */
function addCopyable(parent, caption, text) {
  const box = add(parent, "div", "", "copyable");
  add(box, "p", caption, "note");
  const code = add(box, "code", text), button = add(box, "button", "Copy");
  button.onclick = () => {
    getSelection().selectAllChildren(code);
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  };
}

/** Let one of some buttons be pressed at a time. Each draws its own thing in `place`. */
function chooseAmong(buttons, place, show) {
  buttons.forEach((button, n) => {
    button.onclick = () => {
      buttons.forEach((other) => other.setAttribute("aria-pressed", other === button));
      clear(place);
      show(n);
    };
  });
}

Object.assign(CHARTS, {
  finding(parent, { days, events, expected, low, high, states, unit }) {
    const { x, spread } = withGaps(days);
    const texts = days.map((day, i) => [
      `${day}: ${number(events[i])} (${states[i]})`,
      ...(expected[i] === null ? [] : [`expected ${number(expected[i])}`]),
      `no alert from ${number(Math.ceil(low[i]))} to ${number(Math.floor(high[i]))}`,
    ].join("<br>"));
    const band = days.flatMap((day, i) => [[day, low[i]], [day, high[i]], [day, null]]);
    const width = Math.max(0.7 * (parent.clientWidth - 70) / x.length, 1);
    const marked = (name, kinds, symbol, color) => {
      const points = days.map((_, i) => i).filter((i) => kinds.includes(states[i]));
      const marker = { color, symbol, size: 10, line: { color, width: 1.5 } };
      return { x: points.map((i) => days[i]), y: points.map((i) => events[i]), name, mode: "markers", marker, cliponaxis: false, hoverinfo: "skip" };
    };
    draw(parent, parent.clientWidth < 500 ? 250 : 210, [
      { x: band.map(([day]) => day), y: band.map(([, y]) => y), name: "no alert within", mode: "lines", line: { color: BAND, width }, hoverinfo: "skip" },
      { x, y: spread(expected), name: "expected", mode: "lines", line: { color: "#2e7d4f", dash: "dot" }, hoverinfo: "skip", visible: expected.some((e) => e !== null) },
      { x, y: spread(events), name: unit, mode: "lines+markers", line: { color: ESTIMATED, width: 1.5 }, marker: { size: 5 }, cliponaxis: false, ...hover(spread(texts)) },
      marked("incident", ["incident", "held"], "circle", MARK),
      marked("accepted", ["accepted"], "diamond-open", ESTIMATED),
      marked("excluded", ["excluded"], "x-thin", "#566272"),
    ], { xaxis: dayAxis(x), yaxis: { rangemode: "tozero" }, hovermode: "x" });
  },

  period(parent, { findings, more, accept }) {
    const places = add(parent, "div", "", "columns");
    const boxes = findings.map(() => add(places, "div", "", "finding")); // all first, for their widths
    findings.forEach(({ message, chart, query }, n) => {
      add(boxes[n], "p", message);
      if (chart) CHARTS.finding(boxes[n], chart);
      if (query) addCopyable(boxes[n], "Its rows, in Spark SQL", query);
    });
    if (more) add(parent, "p", `The findings table has ${number(more)}${findings.length ? " more" : ""}.`);
    if (accept) addCopyable(parent, "If this change is intended, run", accept);
  },

  calendar(parent, { details }) {
    const buttons = [...document.querySelectorAll("#calendar button")], place = add(parent, "div");
    place.tabIndex = -1;
    chooseAmong(buttons, place, (n) => {
      for (const period of details[buttons[n].value]) {
        add(place, "h3", `${period.name}: ${period.verdict}`);
        CHARTS.period(place, period);
      }
      place.focus();
    });
  },

  columns(parent, { entries }) {
    const choices = add(parent, "div", "", "choices"), place = add(parent, "div", "", "columns");
    const buttons = entries.map(({ name }) => add(choices, "button", name));
    chooseAmong(buttons, place, (n) => {
      const boxes = entries[n].charts.map(() => add(place, "div"));
      entries[n].charts.forEach((chart, k) => {
        add(boxes[k], "h3", chart.title);
        CHARTS.days(boxes[k], chart);
      });
    });
    buttons[0]?.onclick();
  },

  matrix(parent, { names, cells }) {
    const grid = add(parent, "div", "", "matrix"), place = add(parent, "div");
    grid.style.gridTemplateColumns = `minmax(4rem, max-content) repeat(${names.length}, minmax(0, 2.4rem))`;
    const at = (element, row, column) => Object.assign(element.style, { gridRow: row + 2, gridColumn: column + 2 });
    names.forEach((name, n) => {
      at(add(grid, "span", name, "across"), -1, n);
      at(add(grid, "span", name), n, -1);
    });
    const both = cells.flatMap((cell) => [[cell, cell.x, cell.y], [cell, cell.y, cell.x]]);
    const said = ({ x, y, strength }) => `${names[x]} and ${names[y]}: ${strength.toFixed(2)}`;
    const buttons = both.map(([cell, row, column]) => {
      const isRoomy = parent.clientWidth > 32 * names.length + 100;
      const button = add(grid, "button", isRoomy ? cell.strength.toFixed(2).replace(/^0/, "") : "");
      Object.assign(button, { ariaLabel: said(cell), title: said(cell), tabIndex: row === cell.x ? 0 : -1 });
      Object.assign(button.style, { background: `rgba(23, 73, 122, ${0.04 + 0.96 * cell.strength})`, color: cell.strength > 0.5 ? "#fff" : "inherit" });
      at(button, row, column);
      return button;
    });
    chooseAmong(buttons, place, (n) => addCopyable(place, said(both[n][0]), both[n][0].command));
    buttons[0]?.onclick();
  },
});

for (const place of document.querySelectorAll(".chart")) {
  const data = JSON.parse(place.firstElementChild.textContent);
  CHARTS[data.type](place, data);
}
if (document.getElementById("entries")) {
  runSearch(["entries", "partners"].map((id) => JSON.parse(document.getElementById(id).textContent)));
}
stackWideTables();
addEventListener("resize", stackWideTables);
