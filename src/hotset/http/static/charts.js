// Builds elements and charts. Text only ever goes in as text nodes, never as markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function shape(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function lineAndArea(points, floor) {
  if (points.length < 2) return [];
  const area = [[points[0][0], floor], ...points, [points.at(-1)[0], floor]];
  return [
    shape("polygon", { class: "area", points: area.join(" ") }),
    shape("polyline", { class: "line", points: points.join(" ") }),
  ];
}

/** The values from left to right, with gaps where they are not known. */
export function drawSparkline(svg, values, top = Math.max(...values.filter(Number.isFinite))) {
  const { width, height } = svg.getBoundingClientRect();
  const runs = [[]];
  values.forEach((value, n) => {
    const x = (n / Math.max(values.length - 1, 1)) * width;
    if (Number.isFinite(value)) runs.at(-1).push([x, height * (1 - value / (top || 1))]);
    else runs.push([]);
  });
  svg.replaceChildren(
    shape("line", { class: "rule", x1: 0, x2: width, y1: height, y2: height }),
    ...runs.flatMap((run) => lineAndArea(run, height)),
  );
}

/** Evenly spaced points, each with a share from 0 to 1 and two lines of label. */
export function drawCurve(svg, points) {
  svg.replaceChildren(...points.map(() => shape("g", {}))); // an empty one is hidden, and has no size
  if (!points.length) return;
  const { width, height } = svg.getBoundingClientRect();
  const [ceiling, floor] = [24, height - 40];
  const highest = Math.max(...points.map((point) => point.share), 0.05);
  const places = points.map((point, n) => [
    ((n + 0.5) / points.length) * width,
    floor - (point.share / highest) * (floor - ceiling),
  ]);
  const isRoomy = width / points.length > 64;
  svg.replaceChildren(
    shape("line", { class: "rule", x1: 0, x2: width, y1: floor, y2: floor }),
    ...lineAndArea(places, floor),
    ...points.map(({ share, label, detail, isPresent }, n) => {
      const [x, y] = places[n];
      return shape(
        "g",
        { class: isPresent ? "present" : "" },
        shape("circle", { cx: x, cy: y, r: isPresent ? 5 : 3.5 }),
        shape("text", { x, y: y - 10 }, `${Math.round(share * 100)}%`),
        shape("text", { x, y: floor + 18 }, label),
        shape("text", { x, y: floor + 34 }, isRoomy || n % 2 ? detail : ""),
      );
    }),
  );
}

export function barRow(label, share, figure, attributes = {}) {
  const bar = element("div", { class: "bar" });
  bar.style.width = `${share * 100}%`;
  return element("tr", attributes, ...[label, bar, figure].map((cell) => element("td", {}, cell)));
}
