/* Twin steps on the nodes of a task. */

/* In both precisions: the coefficients, and the squares of each step's vector. */
typedef struct {
  Twins twins;
  NAME(Twin) doubles;
  SINGLE(Twin) singles;
  V squares[2];
  SINGLE(Vector) single_squares[2];
} NAME(TwinTask);

TARGET static void NAME(unlike_twins)(const Recurrence *r, NAME(TwinTask) *t, int64_t first,
                                      int64_t last) {
  const Twins *twins = &t->twins;
  for (int64_t row = first + 1 - r->position; row < last; row += 2) {
    const double *x = twins->first.x, *coupled = NULL, damping = diagonal_of(r->terms, row);
    Distances to = twins->to;
    if (is_coupled(r, row)) {
      NAME(Squares) counted_below = {ZERO};
      NAME(recur_rows)(r, &twins->first, row & -2, (row | 1) + 1, &counted_below);
      NAME(couple_one_row)(r, &twins->second, row);
      coupled = r->scratch, to.between = distance(x, twins->first.y);
    }
    NAME(set_damping)(&t->doubles, twins, damping);
    NAME(any_twin)(r, &t->doubles, x, to, row, coupled, t->squares);
    if (r->precise == r->active) continue;
    SINGLE(set_damping)(&t->singles, twins, damping);
    SINGLE(any_twin)(r, &t->singles, x, to, row, coupled, t->single_squares);
  }
}

TARGET INLINE void NAME(twin_run)(const Recurrence *r, NAME(TwinTask) *t, int64_t first,
                                  int64_t last, const TwinStencil *s, int entries,
                                  int has_singles) {
  const int64_t width = r->width, precise = r->precise, active = r->active, position = r->position;
  const Distances to = t->twins.to;
  int64_t neighbours[TWIN_ENTRIES];
  V values[TWIN_ENTRIES], sums[2] = {t->squares[0], t->squares[1]};
  SINGLE(Vector) single_values[TWIN_ENTRIES];
  EACH(i, entries) neighbours[i] = s->neighbours[i], values[i] = NAME(spread)(s->values[i]);
  NAME(set_damping)(&t->doubles, &t->twins, s->damping);
  if (has_singles) {
    EACH(i, entries) single_values[i] = SINGLE(spread)(s->values[i]);
    SINGLE(set_damping)(&t->singles, &t->twins, s->damping);
  }
  const NAME(Twin) doubles = t->doubles;
  const double *metrics = metrics_from(r, first), *x = t->twins.first.x;
  const double *u = x + (first + position) * width, *v = x + (first + 1 - position) * width;
  for (; u < x + last * width; u += 2 * width, v += 2 * width, metrics += 2) {
    const NAME(TwinSquares) squares =
        NAME(like_twin)(&doubles, to, neighbours, values, entries, u, v, u + precise);
    NAME(add_twin_squares)(sums, &squares, metrics, position);
    if (!has_singles) continue;
    const SINGLE(TwinSquares) small = SINGLE(like_twin)(
        &t->singles, to, neighbours, single_values, entries, u + precise, v + precise, u + active);
    SINGLE(add_twin_squares)(t->single_squares, &small, metrics, position);
  }
  EACH(i, 2) t->squares[i] = sums[i];
}

__attribute__((noinline))
TARGET static void NAME(like_twins)(const Recurrence *r, NAME(TwinTask) *t, int64_t first,
                                    int64_t last) {
  TwinStencil s;
  if (r->period != 2 || !fill_twin_stencil(&s, r, first + 1 - r->position))
    return NAME(unlike_twins)(r, t, first, last);
#define RUN(n) \
  r->precise < r->active ? NAME(twin_run)(r, t, first, last, &s, n, 1) \
                         : NAME(twin_run)(r, t, first, last, &s, n, 0)
  if (s.entries <= 3) RUN(3);
  else if (s.entries <= 5) RUN(5);
  else RUN(7);
#undef RUN
}

/* The runs among these rows, cut to whole nodes, and the nodes between them. */
TARGET INLINE void NAME(twin_stretch)(const Recurrence *r, NAME(TwinTask) *t, int64_t row,
                                      int64_t last) {
  NAME(set_twin)(&t->doubles, &t->twins, r->rate);
  if (r->precise < r->active) SINGLE(set_twin)(&t->singles, &t->twins, r->rate);
  EACH(i, 2) t->squares[i] = ZERO, t->single_squares[i] = (SINGLE(Vector)){0};
  for (const int64_t *run = r->run_bounds + 2 * r->runs_by_tile[row / TILE]; row < last; run += 2) {
    const int64_t start = MIN(MAX((run[0] + 1) & -2, row), last);
    const int64_t stop = MAX(MIN(run[1] & -2, last), start);
    for (int64_t i = 0; i < r->term_count; i++) __builtin_prefetch(r->terms[i].kinds + stop);
    if (row < start) NAME(unlike_twins)(r, t, row, start);
    if (start < stop) NAME(like_twins)(r, t, start, stop);
    row = stop;
  }
}
