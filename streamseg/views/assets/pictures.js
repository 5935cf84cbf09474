// The pictures of a model, shared by the report and the dashboard. `views/pictures.py` makes
// the data.

const SHOWN_ITEMS = 8;
const MAP_STEPS = 1000;
/** A segment's id goes to the best of so many of its dots. */
const LABEL_TRIES = 60;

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

function meter(share, id) {
  const style = { width: `${100 * share}%`, background: colorOf(id) };
  return html("span", { class: "meter" }, html("span", { style }));
}

function segmentTable({ segments, labels, notices }) {
  const largest = Math.max(...segments.map(({ share }) => share)) || 1;
  const rows = segments.map(({ id, users, share, kind, flags, rates, description }) => [
    badge(id),
    format.whole(users),
    [format.share(share), meter(share / largest, id)],
    ...rates.map(format.share),
    html(
      "td",
      { class: "prose" },
      html(
        "div",
        { title: description },
        kind && html("span", { class: "flag kind" }, kind),
        flags.map((flag) => html("span", { class: "flag" }, flag)),
        withoutControls(description),
      ),
    ),
  ]);
  const headings = ["Segment", "Users", "Share", ...labels.map(named), "What sets it apart"];
  return [
    table(headings, rows, { text: [0, headings.length - 1], kind: "profiles" }),
    labels.length > 0 && hint("A label's column is its rate among the segment's members."),
    notices.map(hint),
  ];
}

/** An item by its title, if it has one. The tooltip has its id. */
function itemName({ item, title }) {
  const name = named(title ?? item);
  if (title != null) name.title += ` (${item})`;
  return name;
}

function segmentItems({ segments }, width) {
  const shown = (items) => items.slice(0, SHOWN_ITEMS);
  const largest = Math.max(...segments.flatMap(({ items }) => shown(items).map(({ lift }) => lift)));
  const lists = segments.map(({ id, users, items, category_lifts, item_rates }) => {
    const chosen = shown(items).map(({ share, pool_share, lift, ...item }) => {
      const title = `${format.shareTick(share)} of its choices, ${format.shareTick(pool_share)} of all`;
      const bar = meter(Math.log(lift) / Math.log(largest), id);
      return html("li", { title }, itemName(item), bar, html("b", {}, format.times(lift)));
    });
    const rated = item_rates.map(({ label, rate, pool_rate, ...item }) => {
      const rates = `${format.wholeShare(rate)} vs ${format.wholeShare(pool_rate)}`;
      return html("li", {}, itemName(item), html("i", {}, named(label)), html("b", {}, rates));
    });
    const categories = category_lifts.map(({ category, lift }) =>
      html("li", {}, named(category), html("b", {}, format.times(lift))),
    );
    return html(
      "section",
      {},
      html("h3", {}, badge(id), ` ${format.whole(users)} user${users === 1 ? "" : "s"}`),
      chosen.length ? html("ol", {}, chosen) : hint("It chooses no item more than others do."),
      categories.length > 0 && html("ul", { class: "chips" }, categories),
      rated.length > 0 && [hint("Rates these otherwise than the pool:"), html("ol", {}, rated)],
    );
  });
  // As many lists abreast as their names allow, in rows that are about equally full.
  const names = segments.flatMap(({ items }) => shown(items).map((one) => one.title ?? one.item));
  const needed = Math.min(Math.max(260, ...names.map((name) => 140 + 7 * name.length)), 360);
  const rows = Math.ceil(lists.length / Math.max(Math.floor(width / needed), 1));
  const style = { "--columns": Math.ceil(lists.length / rows) };
  return html("div", { class: "items", style }, lists);
}

/** A dot for each user, and a segment's id where its users are thickest. */
function userMap({ map, segments }, width) {
  const [height, edge] = [Math.min(0.85 * width, 440), 14];
  const x = scale([0, MAP_STEPS], [edge, width - edge]);
  const y = scale([0, MAP_STEPS], [height - edge, edge]);
  const taken = [];
  const layers = Object.entries(map).map(([id, places]) => {
    const dots = places.flatMap((place, at) => (at % 2 ? [] : [[x(place), y(places[at + 1])]]));
    const around = (dot, others, reach) =>
      others.filter(([a, b]) => Math.max(Math.abs(a - dot[0]), Math.abs(b - dot[1])) < reach).length;
    const [spot] = dots
      .slice(0, LABEL_TRIES)
      .filter((dot) => !around(dot, taken, 2 * edge))
      .map((dot) => [dot, around(dot, dots, 3 * edge)])
      .sort((a, b) => b[1] - a[1])
      .map(([dot]) => dot);
    if (spot) taken.push(spot);
    const { description } = segments.find((segment) => segment.id === Number(id));
    const title = () => tooltip(`Segment ${id}: ${withoutControls(description)}`);
    const outline = dots.map(([a, b]) => `M${a.toFixed(1)} ${b.toFixed(1)}h0`).join("");
    return [
      svg("path", { class: "dots", d: outline, stroke: colorOf(id) }, title()),
      spot &&
        svg(
          "g",
          { class: "pin" },
          title(),
          svg("circle", { cx: spot[0], cy: spot[1], r: 11, fill: colorOf(id) }),
          label(spot[0], spot[1] + 4, id),
        ),
    ];
  });
  const [dots, pins] = [0, 1].map((part) => layers.map((layer) => layer[part]));
  return chart({ width, height }, "A map of users, coloured by segment", dots, pins);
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

/** `strengthOf` turns a value into a signed size. `spellings` are a long and a short form of it. */
function heatMap(segments, heat, strengthOf, spellings, width) {
  const { categories, values, total, above, below } = heat;
  const sizeOf = (value) => (value == null ? 0 : strengthOf(value));
  const strongest = Math.max(0.25, ...values.flat().map((value) => Math.abs(sizeOf(value))));
  const room = (width - 120) / segments.length;
  const spell = room >= 46 ? spellings[0] : room >= 34 ? spellings[1] : () => "";
  const rows = categories.map((category, row) => [
    named(category),
    ...values[row].map((value, column) => {
      const title = `Segment ${segments[column].id}: ${spellings[0](value)}`;
      return shaded(spell(value), sizeOf(value) / strongest, title);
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

function deviationMap({ segments, heat }, width) {
  return heatMap(segments, heat, (value) => value, [format.signedTwo, format.signedOne], width);
}

/** Shaded by the lift's logarithm, so that half as often weighs as much as twice as often. */
function liftMap({ segments, lifts }, width) {
  const strengthOf = (lift) => Math.log2(Math.max(lift, 1 / 4));
  return heatMap(segments, lifts, strengthOf, [format.times, format.one], width);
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
    title: "Map of users",
    caption: "A sample of users. Those who choose alike lie close; the axes mean nothing.",
    when: ({ map }) => map != null,
    draw: userMap,
    wide: ({ lifts }) => lifts == null,
  },
  {
    title: "Categories' lift",
    caption: "A category's share of a segment's choices, over its share of everyone's.",
    when: ({ lifts }) => lifts != null,
    draw: liftMap,
  },
  {
    title: "What each segment chooses",
    caption: "Lift: an item's share of a segment's choices, over its share of everyone's.",
    when: ({ map }) => map != null,
    draw: segmentItems,
    wide: true,
  },
  {
    title: "Density of scores",
    caption: "Stacked by segment. Below: medians, middle 50% and 80%.",
    when: ({ density }) => density != null,
    draw: scoreDensity,
  },
  {
    title: "Segments by category",
    caption: "Distance from the pool, in standard deviations of one event.",
    when: ({ heat }) => heat != null,
    draw: deviationMap,
  },
];
