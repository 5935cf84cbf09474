// The pictures of a model's past, shared by the report and the dashboard.

const snapshotColumns = (area, history) =>
  columns(
    area,
    history.map(({ events }) => format.short(events)),
  );

function sizesOverTime({ history }, width) {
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

function movedBySnapshot({ history }, width) {
  const later = history.filter(({ moved }) => moved != null);
  const area = frame(width, 250);
  const values = roundTicks(0, Math.max(...later.map(({ moved }) => moved)), 5);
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

const hasMoves = ({ history }) => history.some(({ moved }) => moved != null);

const HISTORY_PANELS = [
  {
    title: "Sizes over time",
    caption: "Each segment's share of users, snapshot by snapshot.",
    when: ({ history }) => history.length > 1,
    draw: sizesOverTime,
  },
  {
    title: "Users moved",
    caption: "The share of users whose segment each snapshot changed.",
    when: hasMoves,
    draw: movedBySnapshot,
  },
  {
    title: "Moves between segments",
    caption: "Where a segment's users were after a snapshot, over all snapshots.",
    when: hasMoves,
    draw: moveMatrix,
    wide: true,
  },
];
