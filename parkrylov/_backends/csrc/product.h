/* L x on a tile of nodes: each sparse term times x, and then its coupling. All goes to the scratch. */

/* For n registers from the column k on, of so many fields. With constant counts the sums stay in
 * registers, and each neighbour is loaded once for all terms. */
TARGET INLINE void NAME(multiply_columns)(const Sweep *s, const Pattern *pattern, const Step *step,
                                          double *out, int64_t node, int64_t rows, int64_t k,
                                          int is_float32, int terms, int fields, int n) {
  const char *source = place(&step->x, pattern->field, k);
  const double a = step->scale * s->rate, b = step->x_factor;
  const int64_t row_bytes = step->x.row_bytes, node_bytes = s->fields * row_bytes;
  const int64_t stride = scratch_stride(s), *starts = pattern->starts + node;
  const int64_t tile = s->tile * stride;
  const int32_t *columns = pattern->columns;
  const double *values = pattern->values;
  const int lines = (n * LANES * (is_float32 ? 4 : 8) + CACHE_LINE - 1) / CACHE_LINE;
  for (int64_t r = 0; r < rows; r++, out += stride) {
    /* A row's last neighbour lies in the next level, and is the one that is new to the cache. */
    const char *later = source + columns[MAX(starts[r + LEAD], 1) - 1] * node_bytes;
    EACH(f, fields) EACH(i, lines) __builtin_prefetch(later + f * row_bytes + i * CACHE_LINE);
    V sums[4][2][6];
    EACH(t, terms) EACH(f, fields) EACH(i, n) sums[t][f][i] = ZERO;
    for (int64_t entry = starts[r], last = starts[r + 1]; entry < last; entry++) {
      const char *neighbour = source + columns[entry] * node_bytes;
      EACH(f, fields) EACH(i, n) {
        V value = NAME(load)(neighbour + f * row_bytes, i * LANES, is_float32);
        if (terms > 1) IN_REGISTER(value);
        EACH(t, terms) sums[t][f][i] += values[terms * entry + t] * value;
      }
    }
    /* After a step on a wave, the new position is a v + b u. So K times it is a K v + b K u. */
    if (fields == 2) EACH(t, terms) EACH(i, n) sums[t][1][i] = a * sums[t][1][i] + b * sums[t][0][i];
    EACH(t, terms) EACH(f, fields) EACH(i, n)
      AT(out + (2 * t + f) * tile + k + i * LANES) = sums[t][f][i];
  }
}

/* All terms of a pattern times their own field of x, or times the positions before and after a step. */
TARGET static void NAME(multiply)(const Sweep *s, const Pattern *pattern, const Step *step,
                                  double *out, int64_t fields, int64_t node, int64_t rows) {
  const Vector *x = &step->x;
  enum { SUMS = LANES == 8 ? 24 : 12 };
  static const int most_for[] = {0, 6, 6, MIN(SUMS / 3, 6), SUMS / 4, 0, SUMS / 6, 0, SUMS / 8};
  const int64_t terms = pattern->terms, most = most_for[terms * fields];
  for (int64_t k = 0, n; k < x->width; k += n * LANES) {
    const int is_float32 = k >= x->precise;
    n = MIN(((is_float32 ? x->width : x->precise) - k) / LANES, most);
#define CASE(t, f, n) \
  case 16 * t + 8 * (f - 1) + n: \
    if (t * f * n > SUMS) break; \
    if (is_float32) NAME(multiply_columns)(s, pattern, step, out, node, rows, k, 1, t, f, n); \
    else NAME(multiply_columns)(s, pattern, step, out, node, rows, k, 0, t, f, n); \
    break;
#define WIDTHS(t, f) CASE(t, f, 1) CASE(t, f, 2) CASE(t, f, 3) CASE(t, f, 4) CASE(t, f, 5) CASE(t, f, 6)
#define CASES(t) WIDTHS(t, 1) WIDTHS(t, 2)
    switch (16 * terms + 8 * (fields - 1) + n) { CASES(1) CASES(2) CASES(3) CASES(4) }
#undef CASES
#undef WIDTHS
#undef CASE
  }
  /* A wider vector may have left its products in the further columns. */
  for (int64_t k = x->width; k < s->columns; k += LANES)
    for (int64_t t = 0; t < terms; t++)
      for (int64_t r = 0; r < rows; r++) AT(out + (2 * t * s->tile + r) * scratch_stride(s) + k) = ZERO;
}

/* sum += G z on a panel's rows, where z is a term's product with a vector of this width. */
TARGET APART void NAME(couple)(double *sum, const Coupling *g, const double *z, int64_t stride,
                                int64_t width, int64_t columns) {
  for (int64_t k = 0; k < columns; k += LANES) {
    const int32_t *starts = g->starts + k / LANES;
    V sums[PANEL];
    EACH(r, PANEL) sums[r] = AT(sum + k + r * stride);
    for (int64_t entry = starts[0]; entry < starts[1] && g->offsets[entry] < width; entry++) {
      const V weights = AT(g->weights + entry * LANES);
      const double *source = z + g->offsets[entry];
      EACH(r, PANEL) sums[r] += weights * AT(source + r * stride);
    }
    EACH(r, PANEL) AT(sum + k + r * stride) = sums[r];
  }
}

/* squares += those in each column of a panel's rows, which have these weights. */
TARGET APART void NAME(add_squares)(double *squares, const double *z, int64_t stride,
                                     int64_t width, const double *metric) {
  for (int64_t k = 0; k < width; k += LANES) {
    V sums[2] = {AT(squares + k), ZERO};
    if (metric) EACH(r, PANEL) sums[r % 2] += metric[r] * AT(z + k + r * stride) * AT(z + k + r * stride);
    else EACH(r, PANEL) sums[r % 2] += AT(z + k + r * stride) * AT(z + k + r * stride);
    AT(squares + k) = sums[0] + sums[1];
  }
}

/* A pattern's products for this half of a step, on the rows from the r-th of the tile on. The first
 * half of a fused step has made those with the positions for both. */
TARGET INLINE void NAME(products)(const Sweep *s, const Step *step, const Pattern *p, int64_t half,
                                  int64_t node, int64_t r, int64_t rows) {
  const int is_double = s->is_fused && !p->field;
  double *out = product_of(s, p->first_term, half) + r * scratch_stride(s);
  if (!is_double || !half) NAME(multiply)(s, p, step, out, 1 + is_double, node + r, rows);
}

/* The last field of L x. The other terms are added to the base term, where they have entries. */
TARGET static Vector NAME(apply)(const Sweep *s, const Step *step, int64_t half, int64_t node,
                                 int64_t rows) {
  const int64_t stride = scratch_stride(s), width = step->x.width;
  const Pattern *base = s->patterns, *end = s->patterns + s->pattern_count;
  double *sum = product_of(s, s->base_term, half);
  while (base < end && base->first_term + base->terms <= s->base_term) base++;
  if (base < end) NAME(products)(s, step, base, half, node, 0, rows);
  else memset(sum, 0, rows * stride * sizeof(double));
  for (const Pattern *p = s->patterns; p < end; p++)
    for (int64_t r = 0; r < rows && (p != base || p->terms > 1); r += PANEL) {
      const int64_t count = MIN(rows - r, PANEL);
      if (!has_entries(p, node + r, count)) continue;
      if (p != base) NAME(products)(s, step, p, half, node, r, count);
      for (int64_t term = p->first_term; term < p->first_term + p->terms; term++) {
        if (term == s->base_term) continue;
        double *z = product_of(s, term, half) + r * stride, metric[PANEL];
        if (count < PANEL) memset(z + count * stride, 0, (PANEL - count) * stride * sizeof(double));
        NAME(couple)(sum + r * stride, s->couplings + term, z, stride, width, step->y.width);
        if (!s->is_recurrence || !s->couplings[term].is_measured) continue;
        if (s->metric) EACH(i, PANEL) metric[i] = s->metric[s->fields * (node + r + MIN(i + 1, count)) - 1];
        NAME(add_squares)(step->squares + (COPIES + term) * s->columns, z, stride, width, s->metric ? metric : 0);
      }
    }
  return in_scratch(s, sum);
}
