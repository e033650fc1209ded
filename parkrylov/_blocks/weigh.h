/* out = scale times the weighted sum of each row's first `count` entries. See values.py. */

TARGET INLINE void NAME(weigh_rows)(const double *row, int64_t stride, const double *weights,
                                    int64_t count, double scale, double *out, int n) {
  V sum[4];
  int64_t k = 0;
  EACH(i, n) sum[i] = ZERO;
  for (; k + LANES <= count; k += LANES) EACH(i, n) {
    __builtin_prefetch(row + i * stride + k + WEIGHING_LEAD);
    sum[i] += AT(weights + k) * AT(row + i * stride + k);
  }
  double totals[4];
  EACH(i, n) totals[i] = TOTAL(sum[i]);
  for (; k < count; k++) EACH(i, n) totals[i] += weights[k] * row[i * stride + k];
  EACH(i, n) out[i] = scale * totals[i];
}

/* Four rows at a time share the weights, and their sums overlap. */
TARGET static void NAME(weigh)(Block x, int64_t rows, const double *weights, int64_t count,
                               double scale, double *out) {
  int64_t row = 0;
  for (; row + 4 <= rows; row += 4)
    NAME(weigh_rows)(x.data + row * x.width, x.width, weights, count, scale, out + row, 4);
  for (; row < rows; row++)
    NAME(weigh_rows)(x.data + row * x.width, x.width, weights, count, scale, out + row, 1);
}

TARGET INLINE void NAME(weigh_panel_rows)(const Panel *panels, int64_t count, int64_t row,
                                          const Quad *weights, double scale, double *out, int n,
                                          int parts) {
  Quad sum[4][2];
  EACH(i, n) EACH(k, parts) sum[i][k] = (Quad){0};
  for (const Panel *panel = panels; panel < panels + count; panel++, weights += parts) {
    if (panel->is_single) {
      const Single *singles = (const Single *)panel->data + 4 * row;
      __builtin_prefetch((const char *)singles + PANEL_LEAD);
      EACH(i, n) EACH(k, parts) sum[i][k] += weights[k] * WIDENED(singles + 4 * i);
    } else {
      const Quad *doubles = (const Quad *)panel->data + row;
      EACH(line, 2) __builtin_prefetch((const char *)doubles + 2 * PANEL_LEAD + 64 * line);
      EACH(i, n) EACH(k, parts) sum[i][k] += weights[k] * doubles[i];
    }
  }
  EACH(i, n) EACH(k, parts) out[(row + i) * parts + k] = scale * QUAD_TOTAL(sum[i][k]);
}

/* The same for panels, with `weights` as panels by `parts` by 4. A complex `out` has two parts. */
TARGET static void NAME(weigh_panels)(const Panel *panels, int64_t count, int64_t rows,
                                      const Quad *weights, int parts, double scale, double *out) {
  int64_t row = 0;
#define ROWS(n) \
  for (; row + n <= rows; row += n) \
    parts == 1 ? NAME(weigh_panel_rows)(panels, count, row, weights, scale, out, n, 1) \
               : NAME(weigh_panel_rows)(panels, count, row, weights, scale, out, n, 2);
  ROWS(4) ROWS(1)
#undef ROWS
}
