// The pictures of a model, shared by the report and the dashboard. `views/pictures.py` makes
// the data.

const COLORS = [
  "#3b74d9", "#e8862a", "#2a9d78", "#d6526b", "#8a63d2", "#1ea5c4",
  "#b59a12", "#d063b4", "#6f9e2e", "#a26b47", "#5c6f91", "#e0674a",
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

const NO_MODEL = "There is no model yet. The first snapshot makes one.";

function segmentTable({ segments, labels }) {
  if (!segments.length) return hint(NO_MODEL);
  const largest = Math.max(...segments.map(({ share }) => share)) || 1;
  const rows = segments.map(({ id, users, share, kind, flags, rates, description }) => {
    const style = { width: `${(100 * share) / largest}%`, background: colorOf(id) };
    return [
      badge(id),
      format.whole(users),
      [format.share(share), html("span", { class: "meter" }, html("span", { style }))],
      ...rates.map(format.share),
      [kind, flags.map((flag) => html("span", { class: "flag" }, flag))],
      html("td", { class: "prose" }, html("bdi", { title: description }, description)),
    ];
  });
  const headings = ["Segment", "Users", "Share", ...labels.map(named), "Kind", "What sets it apart"];
  return table(headings, rows, { text: [0, headings.length - 2, headings.length - 1] });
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
    const [low, lower, median, upper, high] = quantiles(scores, values, [0.1, 0.25, 0.5, 0.75, 0.9]);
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
  if (!density) return hint(NO_MODEL);
  const { scores, curves, axis } = density;
  const pitch = 15;
  // As tall as the heat map beside it, within reason.
  const floor = Math.min(Math.max(25 * heat.categories.length - pitch * curves.length, 150), 0.55 * width);
  const area = frame(width, floor + 16 + pitch * curves.length + MARGIN.bottom);
  area.left = 26;
  const x = scale(ends(scores), [area.left, area.right]);
  const peak = Math.max(...scores.map((_, at) => sum(curves.map(({ values }) => values[at]))));
  const layers = curves.map(({ id, values }) => ({ color: colorOf(id), title: `Segment ${id}`, values }));
  const ticks = roundTicks(...ends(scores), width / 80)
    .filter((tick) => tick >= scores[0] && tick <= scores.at(-1))
    .map((tick) => [x(tick), format.tick(tick)]);
  return chart(
    area,
    "The density of scores, by segment",
    ticks.map(([at]) => svg("line", { class: "grid", x1: at, x2: at, y1: area.top, y2: area.bottom })),
    stackedAreas(scores.map(x), scale([0, peak], [floor, area.top]), layers),
    scoreRanges(density, x, floor + 8, pitch),
    bottomAxis(area, ticks, axis),
  );
}

function heatMap({ segments, heat }) {
  if (!heat) return hint(NO_MODEL);
  const { categories, deviations, total, above, below } = heat;
  const strongest = Math.max(0.25, ...deviations.flat().map(Math.abs));
  const rows = categories.map((category, row) => [
    named(category),
    ...deviations[row].map((value, column) => {
      const title = `Segment ${segments[column].id}: ${category}`;
      return shaded(format.signedTwo(value), value / strongest, title);
    }),
  ]);
  const chosen = `The ${categories.length} of ${format.whole(total)} categories in which they differ most.`;
  const key = (hue, text) => html("span", { class: "key", style: { "--color": hue } }, named(text));
  return [
    table(["Category", ...segments.map(({ id }) => badge(id))], rows, { kind: "matrix" }),
    html(
      "p",
      { class: "legend" },
      key("var(--above)", above),
      key("var(--below)", below),
      categories.length < total && html("span", {}, chosen),
    ),
  ];
}

const snapshotColumns = (area, history) =>
  columns(area, history.map(({ events }) => format.short(events)));

function sizesOverTime({ history }, width) {
  if (!history.length) return hint(NO_MODEL);
  const area = frame(width, 250);
  const y = scale([0, 1], [area.bottom, area.top]);
  const { step, middle, ticks } = snapshotColumns(area, history);
  const thickness = Math.min(step * 0.88, 64);
  const bars = history.map(({ model, sizes }, index) => {
    const everyone = sum(Object.values(sizes)) || 1;
    let below = 0;
    return Object.entries(sizes).map(([id, users]) => {
      const [from, to] = [y(below / everyone), y((below += users) / everyone)];
      const box = { x: middle(index) - thickness / 2, y: to, width: thickness, height: from - to };
      const title = `Model ${model}, segment ${id}: ${format.whole(users)} users`;
      return svg("rect", { ...box, class: "area", fill: colorOf(id) }, tooltip(title));
    });
  });
  const ids = new Set(history.flatMap(({ sizes }) => Object.keys(sizes).map(Number)));
  return [
    chart(
      area,
      "Each segment's share of users at each snapshot",
      leftAxis(area, y, [0, 0.25, 0.5, 0.75, 1], format.shareTick),
      bars,
      bottomAxis(area, ticks, "events at the snapshot"),
    ),
    legend([...ids].sort((a, b) => a - b)),
  ];
}

const NO_MOVES = "Users can move from the second snapshot on.";

function movedBySnapshot({ history }, width) {
  const later = history.filter(({ moved }) => moved != null);
  if (!later.length) return hint(NO_MOVES);
  const area = frame(width, 250);
  const values = roundTicks(0, Math.max(...later.map(({ moved }) => moved)), 4);
  const y = scale(ends(values), [area.bottom, area.top]);
  const { step, middle, ticks } = snapshotColumns(area, later);
  const thickness = Math.min(step * 0.7, 48);
  const bars = later.map(({ model, moved }, index) => {
    const box = { x: middle(index) - thickness / 2, y: y(moved), height: area.bottom - y(moved) };
    const title = `Model ${model} moved ${format.share(moved)} of users`;
    return svg("rect", { ...box, width: thickness, class: "bar" }, tooltip(title));
  });
  return chart(
    area,
    "The share of users that each snapshot moved",
    leftAxis(area, y, values, format.shareTick),
    bars,
    bottomAxis(area, ticks, "events at the snapshot"),
  );
}

function moveMatrix({ moves }) {
  if (!moves.length) return hint(NO_MOVES);
  const distinct = (side) => [...new Set(moves.map((move) => move[side]))].sort((a, b) => a - b);
  const [origins, targets] = [distinct(0), distinct(1)];
  const counts = new Map(moves.map(([from, to, users]) => [`${from} ${to}`, users]));
  const rows = origins.map((from) => {
    const row = targets.map((to) => counts.get(`${from} ${to}`) ?? 0);
    const everyone = sum(row);
    const cells = row.map((users, column) => {
      const [share, to] = [users / everyone, targets[column]];
      const title = `${format.whole(users)} users from segment ${from} to ${to}`;
      if (to === from) return html("td", { class: "stayed", title }, format.share(share));
      return shaded(users ? format.share(share) : "", Math.min(4 * share, 1), title);
    });
    return [badge(from), ...cells];
  });
  return table(["From \\ to", ...targets.map(badge)], rows, { kind: "matrix moves" });
}

const PICTURES = [
  {
    title: "Segments",
    caption: "Label rates are counted out of sample: each event under the segment its user held before it.",
    draw: segmentTable,
    wide: true,
  },
  {
    title: "Density of scores",
    caption: "All users, stacked by segment. Below: each segment's median, middle half and middle 80%.",
    draw: scoreDensity,
  },
  {
    title: "Segments by category",
    caption: "How far each segment is from the pool, in standard deviations of one event.",
    draw: heatMap,
  },
  {
    title: "Sizes over time",
    caption: "Each segment's share of users, snapshot by snapshot.",
    draw: sizesOverTime,
  },
  {
    title: "Users moved",
    caption: "The share of users whose segment each snapshot changed.",
    draw: movedBySnapshot,
  },
  {
    title: "Moves between segments",
    caption: "Where a segment's users were after a snapshot, over all snapshots.",
    draw: moveMatrix,
    wide: true,
  },
];
