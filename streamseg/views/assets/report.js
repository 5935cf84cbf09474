// The backtest's page. Its data is the model's pictures and, under `result`, what `--json` prints.

const METHODS = {
  segments: { color: "var(--accent)", meaning: "the rate of the segment that the user held" },
  pool: { color: "var(--soft)", meaning: "one model for everyone" },
  majority: { color: "#b59a12", meaning: "the commonest outcome so far" },
  user: { color: "#2a9d78", meaning: "each user's own smoothed rate" },
  activity: { color: "#e8862a", meaning: "users grouped by number of events" },
  em: { color: "#d063b4", meaning: "latent classes fitted by EM" },
};

const HISTORIES = {
  new_users: "Users' first event",
  recent_users: "Users' events 2 to 5",
  known_users: "Users' later events",
  new_items: "Items' first event",
  known_items: "Items' later events",
};

const METRICS = [
  { key: "log_loss", title: "Log-loss", spell: format.four, change: format.signedFour, better: -1 },
  { key: "auc", title: "AUC", spell: format.three, change: format.signedThree, better: 1 },
  {
    key: "accuracy",
    title: "Accuracy",
    spell: format.share,
    change: format.signedShare,
    better: 1,
  },
];
const TITLES = METRICS.map(({ title }) => title);

/** A difference in one metric, coloured where its interval excludes zero. */
function estimate(difference, { key, change, better }) {
  const { value, low, high } = difference[key];
  if (low == null) return change(value);
  const tone = low * high <= 0 ? "" : value * better > 0 ? "good" : "bad";
  return [
    html("span", { class: tone }, change(value)),
    html("div", { class: "interval" }, `${change(low)} to ${change(high)}`),
  ];
}

/** One metric of several rivals, with the best in bold. */
function rivals(all, { key, spell, better }) {
  const best = Math.max(...all.map((metrics) => better * metrics[key]));
  const texts = all.map((metrics) => spell(metrics[key]));
  const isBest = (index) => texts[index] === spell(better * best) && new Set(texts).size > 1;
  return texts.map((text, index) => (isBest(index) ? html("b", {}, text) : text));
}

function methodTable({ result: { methods, differences } }) {
  const figures = METRICS.map((metric) => rivals(Object.values(methods), metric));
  const rows = Object.keys(methods).map((name, row) => [
    [html("b", {}, name), html("div", { class: "hint" }, METHODS[name].meaning)],
    ...figures.map((column) => column[row]),
    ...METRICS.map((metric) => differences[name] && estimate(differences[name], metric)),
  ]);
  return table(["Method", ...TITLES, ...TITLES.map((title) => `Δ ${title}`)], rows);
}

function candidateTable({ result: { candidates } }) {
  const figures = METRICS.map((metric) => rivals(candidates, metric));
  const rows = candidates.map(({ segments, found, against_pool, moved }, row) => [
    segments === found ? String(found) : `${segments} (${found} at the end)`,
    ...figures.map((column) => column[row]),
    estimate(against_pool, METRICS[0]),
    format.share(moved),
  ]);
  return table(["Segments", ...TITLES, "Log-loss minus the pool's", "Moved by a snapshot"], rows);
}

/** Dates or, where the log is short, times of day; without times, shares of the log. */
function periodNames(periods) {
  const starts = periods.map(({ start }) => start);
  if (starts.includes(null))
    return periods.map((_, index) => format.shareTick(index / periods.length));
  const days = starts.map((start) => start.split("T")[0]);
  if (new Set(days).size > periods.length / 2) return days;
  return starts.map((start) => start.slice(-15, -4).replace("T", " "));
}

function gainOverTime({ result: { over_time: periods, methods } }, width) {
  const names = Object.keys(methods).reverse();
  const gains = names.map((name) =>
    periods.map(({ methods }) => 1 - methods[name].log_loss / methods.pool.log_loss),
  );
  const area = frame(width, 250);
  const values = roundTicks(Math.min(...gains.flat()), Math.max(...gains.flat()), 5);
  const y = scale(ends(values), [area.bottom, area.top]);
  const { middle, ticks } = columns(area, periodNames(periods));
  const xs = periods.map((_, index) => middle(index));
  const lines = names.map((name, series) => {
    const dots = gains[series].map((gain, index) => {
      const title = `${name}: log-loss ${format.four(periods[index].methods[name].log_loss)}`;
      return svg("circle", { cx: xs[index], cy: y(gain), r: 3 }, tooltip(title));
    });
    const style = { stroke: METHODS[name].color, fill: METHODS[name].color };
    const line = svg("polyline", { points: path(xs, gains[series].map(y)) });
    return svg("g", { class: "series", style }, line, dots);
  });
  const key = (name) =>
    html("span", { class: "key", style: { "--color": METHODS[name].color } }, name);
  return [
    chart(
      area,
      "Each method's gain over the pool, over time",
      leftAxis(area, y, values, format.shareTick),
      lines,
      bottomAxis(area, ticks, "periods with equal numbers of events"),
    ),
    html("p", { class: "legend" }, Object.keys(methods).map(key)),
  ];
}

/** Pool and segments side by side, for each metric. */
function sliceCells({ methods: { pool, segments } }) {
  return METRICS.map((metric) => {
    const [theirs, ours] = rivals([pool, segments], metric);
    return [theirs, html("span", { class: "hint" }, " → "), ours];
  });
}

function historyTable({ result }) {
  const rows = Object.entries(result.by_history).map(([name, slice]) => [
    [HISTORIES[name], html("div", { class: "hint" }, `${format.whole(slice.events)} events`)],
    ...sliceCells(slice),
  ]);
  return table(["", ...TITLES], rows);
}

function segmentSliceTable({ result }) {
  const rows = result.by_segment.map((slice) => [
    slice.segment == null ? "none yet" : badge(slice.segment),
    slice.segment == null ? "" : format.whole(slice.users),
    format.whole(slice.events),
    format.share(slice.success_rate),
    ...sliceCells(slice),
  ]);
  return table(["Segment", "Users at the end", "Events", "Success", ...TITLES], rows);
}

function summary({ helped, verdict, reasons, notes, question, success_rate, ...counts }) {
  const entries = ["Events", "Rejected", "Users", "Items", "Categories"].map((name) => [
    name,
    format.whole(counts[name.toLowerCase()]),
  ]);
  return [
    html(
      "section",
      { class: `card wide verdict ${helped ? "helped" : ""}` },
      html("h2", {}, verdict),
      html("p", {}, reasons.join(" ")),
      [`Predicted from earlier events alone: ${question}.`, ...notes].map(hint),
    ),
    html(
      "dl",
      { class: "tiles wide" },
      tiles([...entries, ["Success", format.share(success_rate)]]),
    ),
  ];
}

const AGAINST_POOL = "Each pair is pool → segments, the better in bold.";
const BACKTEST_PANELS = [
  {
    title: "Methods",
    caption:
      "Lower log-loss is better. Δ is the segments minus the method, with a 95% interval from a " +
      "bootstrap over users; green favours the segments.",
    draw: methodTable,
    wide: true,
  },
  {
    title: "Number of segments",
    caption: "The rest of this page is about the first row.",
    when: ({ result }) => result.candidates.length > 1,
    draw: candidateTable,
    wide: true,
  },
  { title: "Over time", caption: "How far each log-loss is below the pool's.", draw: gainOverTime },
  { title: "New users and new items", caption: AGAINST_POOL, draw: historyTable },
  {
    title: "By segment",
    caption: `Events under the segment that their user held just before them. ${AGAINST_POOL}`,
    draw: segmentSliceTable,
    wide: true,
  },
];

const report = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
document.getElementById("source").append(html("bdi", {}, report.source));
main.append(...summary(report.result));
cards(main, [...BACKTEST_PANELS, ...MODEL_PANELS, ...HISTORY_PANELS])(report);
