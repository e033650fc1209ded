/* L x on a tile of nodes: each sparse term times x, and then its coupling. All goes to scratch. */

/* For the columns from k to `end` of so many fields, n registers at a time. With constant counts
 * the sums stay in registers, and each neighbour is loaded once for all terms. */
TARGET INLINE void NAME(multiply_columns)(const Sweep *s, const Pattern *pattern, const Step *step,
                                          double *out, int64_t node, int64_t rows, int64_t k,
                                          int64_t end, int terms, int fields, int n, int is_most) {
  const double *first = place(&step->x, pattern->field, k), *values = pattern->values;
  const double a = step->scale * s->rate, b = step->x_factor;
  const int64_t row_stride = step->x.stride, node_stride = s->fields * row_stride;
  const int64_t stride = scratch_stride(s), tile = s->tile * stride;
  const int64_t *starts = pattern->starts + node;
  const int32_t *columns = pattern->columns;
  const int lines = (n * LANES + CACHE_LINE - 1) / CACHE_LINE;
  for (int64_t r = 0; r < rows; r++, out += stride) {
    const double *source = first;
    double *to = out + k;
    do {
      /* A row's last neighbour lies in the next level, and is the one that is new to the cache. */
      const double *later = source + columns[MAX(starts[r + LEAD], 1) - 1] * node_stride;
      EACH(f, fields) EACH(i, lines) __builtin_prefetch(later + f * row_stride + i * CACHE_LINE);
      V sums[4][2][6];
      EACH(t, terms) EACH(f, fields) EACH(i, n) sums[t][f][i] = ZERO;
      for (int64_t entry = starts[r], last = starts[r + 1]; entry < last; entry++) {
        const double *neighbour = source + columns[entry] * node_stride;
        EACH(f, fields) EACH(i, n) {
          V value = AT(neighbour + f * row_stride + i * LANES);
          if (terms > 1) IN_REGISTER(value);
          EACH(t, terms) sums[t][f][i] += values[terms * entry + t] * value;
        }
      }
      /* After a step on a wave, the new position is a v + b u. So K times it is a K v + b K u. */
      if (fields == 2)
        EACH(t, terms) EACH(i, n) sums[t][1][i] = a * sums[t][1][i] + b * sums[t][0][i];
      EACH(t, terms) EACH(f, fields) EACH(i, n)
        AT(to + (2 * t + f) * tile + i * LANES) = sums[t][f][i];
      source += n * LANES, to += n * LANES;
    } while (is_most && to < out + end);
  }
}

/* A pattern's terms times their field of x, or times the positions before and after a step. */
TARGET static void NAME(multiply)(const Sweep *s, const Pattern *pattern, const Step *step,
                                  double *out, int64_t fields, int64_t node, int64_t rows) {
#define MOST(sums) MIN((LANES == 8 ? 24 : 12) / (sums), 6)
  static const int most_for[] = {0, MOST(1), MOST(2), MOST(3), MOST(4), 0, MOST(6), 0, MOST(8)};
  const int64_t terms = pattern->terms, width = step->x.width, stride = scratch_stride(s);
  for (int64_t k = 0, end; k < width; k = end) {
    const int64_t left = (width - k) / LANES, n = MIN(left, most_for[terms * fields]);
    end = k + (left == n ? n : left / n * n) * LANES;
#define CASE(t, f, n) \
  case 16 * t + 8 * (f - 1) + n: \
    if (n > MOST(t * f)) break; \
    NAME(multiply_columns)(s, pattern, step, out, node, rows, k, end, t, f, n, n == MOST(t * f));\
    break;
#define WIDTHS(t, f) \
  CASE(t, f, 1) CASE(t, f, 2) CASE(t, f, 3) CASE(t, f, 4) CASE(t, f, 5) CASE(t, f, 6)
#define CASES(t) WIDTHS(t, 1) WIDTHS(t, 2)
    switch (16 * terms + 8 * (fields - 1) + n) { CASES(1) CASES(2) CASES(3) CASES(4) }
#undef CASES
#undef WIDTHS
#undef CASE
#undef MOST
  }
  /* A wider vector may have left its products in the further columns. */
  for (int64_t k = width; k < s->columns; k += LANES)
    for (int64_t t = 0; t < terms; t++)
      for (int64_t r = 0; r < rows; r++) AT(out + (2 * t * s->tile + r) * stride + k) = ZERO;
}

/* sum += G z on a panel's rows, where z is a term's product with a vector of this width. If given,
 * `squares` gains those in each column of z, whose rows have the weights `metric`. */
TARGET INLINE void NAME(couple)(double *sum, const Coupling *g, const double *z, int64_t stride,
                                int64_t width, int64_t columns, double *squares,
                                const double *metric) {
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
  for (int64_t k = 0; squares && k < width; k += LANES) {
    V sums[2] = {AT(squares + k), ZERO};
    const double *first = z + k;
    if (metric)
      EACH(r, PANEL) sums[r % 2] += metric[r] * AT(first + r * stride) * AT(first + r * stride);
    else EACH(r, PANEL) sums[r % 2] += AT(first + r * stride) * AT(first + r * stride);
    AT(squares + k) = sums[0] + sums[1];
  }
}

/* The same. With a constant stride the rows of a panel need no registers for their addresses. */
TARGET APART void NAME(couple_panel)(double *sum, const Coupling *g, const double *z,
                                     int64_t stride, int64_t width, int64_t columns,
                                     double *squares, const double *metric) {
#define CASE(n) case n: return NAME(couple)(sum, g, z, n, width, columns, squares, metric);
  switch (stride) { CASE(16) CASE(24) CASE(32) }
#undef CASE
  NAME(couple)(sum, g, z, stride, width, columns, squares, metric);
}

/* Add a panel of a term's product z to that term's sketch. */
TARGET APART void NAME(sketch)(const Sweep *s, const Step *step, int64_t term, const double *z,
                               int64_t node, int64_t rows) {
  const int64_t first = s->first_sketched, width = s->columns - first, stride = scratch_stride(s);
  const int64_t bucket = (uint32_t)node % (uint32_t)s->buckets;
  double *to = step->sketches + (term * (s->buckets + PANEL) + bucket) * width;
  for (int64_t k = 0; k < width; k += LANES)
    for (int64_t r = 0; r < rows; r++)
      AT(to + r * width + k) += s->noise[node + r] * AT(z + r * stride + first + k);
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
        const int is_varying = s->couplings[term].is_varying;
        const int is_measured = is_varying && s->measures_products;
        if (is_measured && s->metric)
          EACH(i, PANEL) metric[i] = s->metric[s->fields * (node + r + MIN(i + 1, count)) - 1];
        double *squares = is_measured ? step->squares + (COPIES + term) * s->columns : 0;
        NAME(couple_panel)(sum + r * stride, s->couplings + term, z, stride, width, step->y.width,
                           squares, s->metric ? metric : 0);
        if (is_varying && step->sketches) NAME(sketch)(s, step, term, z, node + r, count);
      }
    }
  return in_scratch(s, sum);
}
