/* out = scale times the weighted sum of each row's first `count` entries. See values.py. */

TARGET INLINE void NAME(weigh_rows)(const double *row, int64_t stride, const double *weights,
                                    int64_t count, double scale, double *out, int n) {
  V sum[4];
  int64_t k = 0;
  EACH(i, n) sum[i] = ZERO;
  for (; k + LANES <= count; k += LANES)
    EACH(i, n) sum[i] += AT(weights + k) * AT(row + i * stride + k);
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
