/* Linear combinations and inner products of vectors of any widths.
 *
 * A panel is one register of columns, from one field of a few nodes. It stays in registers, and
 * what it costs to look up a vector is shared by all its rows.
 */

typedef struct {
  int64_t row, column, fields;
} NAME(Panel);

TARGET INLINE V NAME(times_i)(V v) {
  V turned = ZERO;
  EACH(lane, LANES) turned[lane] = lane % 2 ? v[lane ^ 1] : -v[lane ^ 1];
  return turned;
}

/* The processor does not foresee the order in which panels are read. */
INLINE void NAME(prefetch)(const double *first, int64_t stride, int64_t column, int rows) {
  if (column % CACHE_LINE == 0) EACH(r, rows) __builtin_prefetch(first + (r + LEAD) * stride);
}

/* Runs the statement with `value` as each row r of the vector's panel. */
#define FOR_PANEL(v, at, rows, statement) \
  do { \
    if ((at).column >= (v)->width) break; \
    const double *first = place(v, (at).row, (at).column); \
    const int64_t stride = (at).fields * (v)->stride; \
    NAME(prefetch)(first, stride, (at).column, rows); \
    EACH(r, rows) { \
      const V value = AT(first + r * stride); \
      statement; \
    } \
  } while (0)

/* sums += a complex coefficient times v */
TARGET INLINE void NAME(add)(V *sums, const double *coefficient, const Vector *v, NAME(Panel) at,
                             int rows) {
  const double real = coefficient[0], imaginary = coefficient[1];
  FOR_PANEL(v, at, rows, sums[r] += real * value);
  if (imaginary != 0) FOR_PANEL(v, at, rows, sums[r] += imaginary * NAME(times_i)(value));
}

/* The squares of y, and its inner products with the window, lane by lane. */
TARGET INLINE void NAME(measure)(V *y, const Sweep *s, const Step *step, NAME(Panel) at, int rows) {
  V sums[2] = {AT(step->squares + at.column), ZERO};
  EACH(r, rows) {
    const V value = y[r];
    if (s->metric) y[r] *= s->metric[at.row + r * at.fields];
    sums[r % 2] += value * y[r];
  }
  AT(step->squares + at.column) = sums[0] + sums[1];
  for (int64_t i = 0; i < step->window_count; i++)
    for (int64_t part = 0; part <= s->is_complex; part++) {
      double *dots = step->dots + (2 * i + part) * MOST_LANES;
      sums[0] = AT(dots), sums[1] = ZERO;
      if (part) FOR_PANEL(step->window + i, at, rows, sums[r % 2] += NAME(times_i)(value) * y[r]);
      else FOR_PANEL(step->window + i, at, rows, sums[r % 2] += value * y[r]);
      AT(dots) = sums[0] + sums[1];
    }
}

/* outputs += C x, for the rows of these nodes. */
TARGET static void NAME(observe)(const Sweep *s, const Step *step, int64_t node, int64_t rows) {
  const Pattern *c = &s->outputs;
  if (!has_entries(c, s->fields * node, s->fields * rows)) return;
  for (int64_t row = s->fields * node; row < s->fields * (node + rows); row++)
    for (int64_t entry = c->starts[row]; entry < c->starts[row + 1]; entry++) {
      const double real = c->values[2 * entry], imaginary = c->values[2 * entry + 1];
      const double *x = place(&step->x, row, 0);
      double *total = step->outputs + c->columns[entry] * s->columns;
      const int64_t width = step->x.width;
      for (int64_t k = 0; k < width; k += LANES) AT(total + k) += real * AT(x + k);
      for (int64_t k = 0; imaginary != 0 && k < width; k += LANES)
        AT(total + k) += imaginary * NAME(times_i)(AT(x + k));
    }
}

/* y = the step's combination + a coefficient times z, for one field of some nodes. The panels of
 * y and of z start as given; those of the step's vectors start `at`. */
TARGET INLINE void NAME(combine_rows)(const Sweep *s, const Step *step, NAME(Panel) at,
                                      double scale, const Vector *z, NAME(Panel) in_z,
                                      const Vector *y, NAME(Panel) in_y, int is_measured, int rows) {
  for (; at.column < y->width; in_y.column = in_z.column = at.column += LANES) {
    V sums[PANEL];
    EACH(r, rows) sums[r] = ZERO;
    FOR_PANEL(z, in_z, rows, sums[r] = scale * value);
    for (int64_t i = 0; i < step->count; i++)
      NAME(add)(sums, step->coefficients + 2 * i, step->vectors + i, at, rows);
    double *first = place(y, in_y.row, in_y.column);
    const int64_t stride = in_y.fields * y->stride;
    NAME(prefetch)(first, stride, at.column, rows);
    EACH(r, rows) AT(first + r * stride) = sums[r];
    if (is_measured) NAME(measure)(sums, s, step, at, rows);
  }
}

TARGET static void NAME(combine)(const Sweep *s, const Step *step, NAME(Panel) at, double scale,
                                 const Vector *z, NAME(Panel) in_z, const Vector *y,
                                 NAME(Panel) in_y, int is_measured, int64_t rows) {
  for (int64_t n; rows; rows -= n) {
    n = rows >= PANEL ? PANEL : 1;
    if (n == PANEL) NAME(combine_rows)(s, step, at, scale, z, in_z, y, in_y, is_measured, PANEL);
    else NAME(combine_rows)(s, step, at, scale, z, in_z, y, in_y, is_measured, 1);
    at.row += n * at.fields, in_z.row += n * in_z.fields, in_y.row += n * in_y.fields;
  }
}

TARGET static void NAME(general_step)(const Sweep *s, const Step *step, int64_t node,
                                      int64_t rows) {
  if (step->outputs) return NAME(observe)(s, step, node, rows);
  const Vector z = step->x.width ? NAME(apply)(s, step, 0, node, rows) : step->x;
  const NAME(Panel) at = {s->fields * (node + 1) - 1, 0, s->fields}, position = {at.row - 1, 0, 2};
  const int is_measured = step->squares != 0;
  if (s->fields == 2)
    NAME(combine)(s, step, position, s->rate * step->scale, &step->x, at, &step->y, position,
                  is_measured, rows);
  const NAME(Panel) tile = {0, 0, 1};
  NAME(combine)(s, step, at, step->scale, &z, tile, &step->y, at, is_measured, rows);
}

#undef FOR_PANEL
