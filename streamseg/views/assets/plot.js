// Scales, axes and marks for SVG charts, drawn at their real size so that text stays legible.

const MARGIN = { left: 50, right: 16, top: 10, bottom: 46 };

/** Maps `[from, to]` onto `[start, end]`. */
function scale([from, to], [start, end]) {
  return (value) => start + (to === from ? 0.5 : (value - from) / (to - from)) * (end - start);
}

/** About `count` round numbers, from at most `low` to at least `high`. */
function roundTicks(low, high, count) {
  const rough = (high - low || 0.01) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(low / step);
  const last = Math.max(Math.ceil(high / step), first + 1);
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step + 0);
}

const ends = (values) => [values[0], values.at(-1)];

/** The drawing area of a chart, in pixels. */
function frame(width, height) {
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  return { width, height, left, right, top, bottom };
}

function chart({ width, height }, description, ...marks) {
  const size = { width, height, viewBox: `0 0 ${width} ${height}` };
  return svg("svg", { ...size, role: "img", "aria-label": description }, marks);
}

const tooltip = (text) => svg("title", {}, text);

function label(x, y, text, anchor = "middle") {
  return svg("text", { x, y, "text-anchor": anchor }, text);
}

/** `ticks` are pairs of a position and its text. */
function bottomAxis({ left, right, bottom }, ticks, title) {
  return [
    svg("line", { class: "axis", x1: left, x2: right, y1: bottom, y2: bottom }),
    ticks.map(([x, text]) => [
      svg("line", { class: "axis", x1: x, x2: x, y1: bottom, y2: bottom + 4 }),
      label(x, bottom + 20, text),
    ]),
    label((left + right) / 2, bottom + 40, title),
  ];
}

function leftAxis({ left, right }, y, values, spell) {
  return values.map((value) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
    label(left - 8, y(value) + 4, spell(value), "end"),
  ]);
}

/** Divides the width into a column for each name, and keeps as many names as fit under them. */
function columns({ left, right }, names) {
  const step = (right - left) / names.length;
  const middle = (index) => left + (index + 0.5) * step;
  const every = Math.ceil((16 + 7 * Math.max(...names.map((name) => name.length))) / step);
  const ticks = names.map((name, index) => [middle(index), name]);
  const fits = ([x, name]) => x + 3.5 * name.length < right + MARGIN.right;
  return { step, middle, ticks: ticks.filter((_, index) => index % every === 0).filter(fits) };
}

function path(xs, ys) {
  return xs.map((x, index) => `${x.toFixed(1)},${ys[index].toFixed(1)}`).join(" ");
}

/** Areas on top of each other. A layer is `{color, title, values}`, with a value for each x. */
function stackedAreas(xs, y, layers) {
  let floor = xs.map(() => 0);
  return layers.map(({ color, title, values }) => {
    const roof = values.map((value, index) => floor[index] + value);
    const outline = [path(xs, roof.map(y)), path([...xs].reverse(), floor.map(y).reverse())];
    floor = roof;
    return svg(
      "polygon",
      { class: "area", points: outline.join(" "), fill: color },
      tooltip(title),
    );
  });
}

/** A table cell shaded by `strength`, from -1 to 1. */
function shaded(text, strength, title) {
  const style = { "--strength": `${Math.round(100 * Math.min(Math.abs(strength), 1))}%` };
  return html("td", { class: strength < 0 ? "shaded below" : "shaded", style, title }, text);
}
