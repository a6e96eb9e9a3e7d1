// A stacked area chart over time.

import { element } from "./text.js";

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

// roundUp returns a round number that is at least n, and whose half is round too.
export function roundUp(n) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(n, 1)));
  return [1, 2, 3, 4, 6, 8, 10].find((step) => step * magnitude >= n) * magnitude;
}

// draw fills box with the last span seconds. Each sample covers the time from
// its start to its end, and each series has a name, a class and a value(sample).
export function draw(box, { samples, series, span, top, format }) {
  const latest = samples.at(-1);
  const x = (time) => Math.max(0, 100 - (100 * (latest.end - time)) / span).toFixed(2);
  const y = (value) => (100 - 100 * Math.min(value / top, 1)).toFixed(2);
  const edge = (values) => samples.flatMap((sample, i) => {
    const end = `${x(sample.end)},${y(values[i])}`;
    return i === 0 ? [`${x(sample.start)},${y(values[i])}`, end] : [end];
  });

  const plot = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true });
  plot.append(...[0, 50, 100].map((level) => shape("line", { x1: 0, x2: 100, y1: level, y2: level })));
  let floor = samples.map(() => 0);
  for (const { className, value } of series) {
    const ceiling = samples.map((sample, i) => floor[i] + value(sample));
    plot.append(shape("polygon", { class: className, points: [...edge(ceiling), ...edge(floor).reverse()].join(" ") }));
    floor = ceiling;
  }

  const labels = (className, texts) => element("div", className, ...texts.map((text) => element("span", "", text)));
  box.replaceChildren(
    labels("scale", [top, top / 2, 0].map(format)),
    plot,
    labels("times", [`${span} s ago`, `${span / 2} s ago`, "now"]),
    element("div", "legend", ...series.map(({ name, className, value }) =>
      element("span", className, `${name} `, element("b", "", latest ? format(value(latest)) : "–")))),
  );
}
