// The pictures of a model, shared by the report and the dashboard. `views/pictures.py` makes
// the data.

const COLORS = [
  "#3b74d9",
  "#e8862a",
  "#2a9d78",
  "#d6526b",
  "#8a63d2",
  "#1ea5c4",
  "#b59a12",
  "#d063b4",
  "#6f9e2e",
  "#a26b47",
  "#5c6f91",
  "#137078",
];

/** A colour follows the id, so a segment keeps it from one model to the next. */
function colorOf(id) {
  return COLORS[id] ?? `hsl(${(id * 137.508) % 360} 48% ${38 + 8 * (id % 3)}%)`;
}

function badge(id) {
  const style = { background: colorOf(id) };
  return html("span", { class: "badge", style, title: `Segment ${id}` }, String(id));
}

const legend = (ids) => html("p", { class: "legend" }, "Segments", ids.map(badge));

function segmentTable({ segments, labels }) {
  const largest = Math.max(...segments.map(({ share }) => share)) || 1;
  const rows = segments.map(({ id, users, share, kind, flags, rates, description }) => {
    const style = { width: `${(100 * share) / largest}%`, background: colorOf(id) };
    return [
      badge(id),
      format.whole(users),
      [format.share(share), html("span", { class: "meter" }, html("span", { style }))],
      ...rates.map(format.share),
      [kind, flags.map((flag) => html("span", { class: "flag" }, flag))],
      html(
        "td",
        { class: "prose" },
        html("span", { title: description }, withoutControls(description)),
      ),
    ];
  });
  const headings = [
    "Segment",
    "Users",
    "Share",
    ...labels.map(named),
    "Kind",
    "What sets it apart",
  ];
  const text = [0, headings.length - 2, headings.length - 1];
  return [
    table(headings, rows, { text, kind: "profiles" }),
    labels.length > 0 &&
      hint("Label columns count each event under the segment that its user held before it."),
  ];
}

/** The scores below which these shares of a curve's area lie. */
function quantiles(scores, curve, shares) {
  let below = 0;
  const area = curve.map((value) => (below += value));
  return shares.map((share) => scores[area.findIndex((value) => value >= share * below)]);
}

/** Under the density, a row for each segment: the middle 80% and 50% of its users, and the median. */
function scoreRanges({ scores, curves }, x, top, pitch) {
  return curves.map(({ id, values }, row) => {
    const [low, lower, median, upper, high] = quantiles(
      scores,
      values,
      [0.1, 0.25, 0.5, 0.75, 0.9],
    );
    const y = top + (row + 0.5) * pitch;
    const line = (from, to, thickness) =>
      svg("line", { x1: x(from), x2: x(to), y1: y, y2: y, "stroke-width": thickness });
    return svg(
      "g",
      { class: "range", stroke: colorOf(id) },
      tooltip(`Segment ${id}: median ${format.three(median)}`),
      line(low, high, 1.5),
      line(lower, upper, 6),
      svg("circle", { cx: x(median), cy: y, r: 3.5 }),
      label(x(low) - 8, y + 4, String(id), "end"),
    );
  });
}

function scoreDensity({ density, heat }, width) {
  const { scores, curves, axis } = density;
  const pitch = 15;
  // As tall as the heat map beside it, within reason.
  const floor = Math.min(
    Math.max(25 * heat.categories.length - pitch * curves.length, 150),
    0.55 * width,
  );
  const area = frame(width, floor + 16 + pitch * curves.length + MARGIN.bottom);
  area.left = 26;
  const x = scale(ends(scores), [area.left, area.right]);
  const peak = Math.max(...scores.map((_, at) => sum(curves.map(({ values }) => values[at]))));
  const layers = curves.map(({ id, values }) => ({
    color: colorOf(id),
    title: `Segment ${id}`,
    values,
  }));
  const ticks = roundTicks(...ends(scores), width / 80)
    .filter((tick) => tick >= scores[0] && tick <= scores.at(-1))
    .map((tick) => [x(tick), format.tick(tick)]);
  return chart(
    area,
    "The density of scores, by segment",
    ticks.map(([at]) =>
      svg("line", { class: "grid", x1: at, x2: at, y1: area.top, y2: area.bottom }),
    ),
    stackedAreas(scores.map(x), scale([0, peak], [floor, area.top]), layers),
    scoreRanges(density, x, floor + 8, pitch),
    bottomAxis(area, ticks, axis),
  );
}

function heatMap({ segments, heat }, width) {
  const { categories, deviations, total, above, below } = heat;
  const strongest = Math.max(0.25, ...deviations.flat().map(Math.abs));
  const room = (width - 120) / segments.length;
  const spell = room >= 44 ? format.signedTwo : room >= 33 ? format.signedOne : () => "";
  const rows = categories.map((category, row) => [
    named(category),
    ...deviations[row].map((value, column) => {
      const title = `Segment ${segments[column].id}: ${format.signedTwo(value)}`;
      return shaded(spell(value), value / strongest, title);
    }),
  ]);
  const chosen = `The ${categories.length} of ${format.whole(total)} categories in which they differ most.`;
  const key = (hue, text) => html("span", { class: "key", style: { "--color": hue } }, named(text));
  return [
    table(["Category", ...segments.map(({ id }) => badge(id))], rows, {
      kind: rows.length < 5 ? "matrix roomy" : "matrix",
    }),
    html(
      "p",
      { class: "legend" },
      key("var(--above)", above),
      key("var(--below)", below),
      categories.length < total && html("span", {}, chosen),
    ),
  ];
}

const hasModel = ({ segments }) => segments.length > 0;

const MODEL_PANELS = [
  {
    title: "No model yet",
    when: (data) => !hasModel(data),
    draw: () => hint("The first snapshot makes one, and its segments then appear here."),
    wide: true,
  },
  { title: "Segments", when: hasModel, draw: segmentTable, wide: true },
  {
    title: "Density of scores",
    caption: "Stacked by segment. Below: medians, middle 50% and 80%.",
    when: hasModel,
    draw: scoreDensity,
  },
  {
    title: "Segments by category",
    caption: "Distance from the pool, in standard deviations of one event.",
    when: hasModel,
    draw: heatMap,
  },
];
