/* Two steps of a recurrence on a wave whose damping is diagonal, and whose sources leave the
 * positions alone. They reach no farther than one, and the vector between them stays in registers. */

/* On so many columns. z is the velocities' part of L x, and `next` that of the second product. */
TARGET INLINE void NAME(double_columns)(const Sweep *s, const Step *steps, const double *z,
                                        const double *next, int64_t node, int64_t rows,
                                        int64_t column, int64_t count, int is_float32) {
  const Step *first = steps, *second = steps + 1;
  const int64_t x_bytes = first->x.row_bytes, y_bytes = second->y.row_bytes;
  const int64_t total_bytes = first->total.row_bytes, stride = scratch_stride(s), columns = s->columns;
  const char *x = place(&first->x, 2 * node, column);
  char *y = place(&second->y, 2 * node, column), *total = place(&first->total, 2 * node, column);
  const double scale1 = first->scale, rate1 = s->rate * scale1, shift1 = first->x_factor;
  const double scale2 = second->scale, rate2 = s->rate * scale2, shift2 = second->x_factor;
  const double before = second->before_factor, weight0 = first->x_weight, weight1 = first->y_weight;
  static const double ones[2] = {1, 1};
  const double *metric = s->metric ? s->metric + 2 * node : ones;
  const int64_t metric_step = s->metric ? 2 : 0;
  double *all_squares1 = first->squares + column, *all_squares2 = second->squares + column;
  for (z += column, next += column; rows--; z += stride, next += stride, metric += metric_step) {
    double *squares1 = all_squares1 + (rows & (COPIES - 1)) * columns;
    double *squares2 = all_squares2 + (rows & (COPIES - 1)) * columns;
    const double of_u = metric[0], of_v = metric[1];
    for (int64_t k = 0; k < count; k += LANES) {
      __builtin_prefetch(y + 2 * LEAD * y_bytes + 2 * k * (is_float32 ? 4 : 8));
      __builtin_prefetch(total + 2 * LEAD * total_bytes + 16 * k);
      const V u = NAME(load)(x, k, is_float32), v = NAME(load)(x + x_bytes, k, is_float32);
      const V u1 = rate1 * v + shift1 * u, v1 = scale1 * AT(z + k) + shift1 * v;
      const V u2 = before * u + rate2 * v1 + shift2 * u1;
      const V v2 = before * v + scale2 * AT(next + k) + shift2 * v1;
      const V total_u = NAME(load)(total, k, 0) + weight0 * u + weight1 * u1;
      const V total_v = NAME(load)(total + total_bytes, k, 0) + weight0 * v + weight1 * v1;
      const V sum1 = AT(squares1 + k) + of_u * u1 * u1 + of_v * v1 * v1;
      const V sum2 = AT(squares2 + k) + of_u * u2 * u2 + of_v * v2 * v2;
      NAME(store)(u2, y, k, is_float32), NAME(store)(v2, y + y_bytes, k, is_float32);
      NAME(store)(total_u, total, k, 0), NAME(store)(total_v, total + total_bytes, k, 0);
      AT(squares1 + k) = sum1, AT(squares2 + k) = sum2;
    }
    x += 2 * x_bytes, y += 2 * y_bytes, total += 2 * total_bytes;
  }
}

/* Whether the second step reads the vector between on these nodes, through a damping or an output. */
INLINE int NAME(reads_between)(const Sweep *s, const Step *step, int64_t node, int64_t rows) {
  for (const Pattern *p = s->patterns; p < s->patterns + s->pattern_count; p++)
    if (p->field && has_entries(p, node, rows)) return 1;
  return step->outputs && has_entries(&s->outputs, 2 * node, 2 * rows);
}

TARGET static void NAME(double_step)(const Sweep *s, Step *steps, int64_t node, int64_t rows) {
  if (s->is_fleeting) {
    const uintptr_t tile = (uintptr_t)product_of(s, s->term_count + 2, 0);
    steps[1].x.data = steps->y.data = (char *)(tile - 2 * node * steps->y.row_bytes);
  }
  const Vector z = NAME(forced_product)(s, steps, 0, node, rows);
  const double shift[2] = {steps->x_factor, 0};
  const Step shifted = {.count = 1, .vectors = &steps->x, .coefficients = shift};
  for (int64_t r = 0; r < rows; r += PANEL) {
    const int64_t count = MIN(rows - r, PANEL);
    if (s->is_fleeting && !NAME(reads_between)(s, steps, node + r, count)) continue;
    const NAME(Panel) u = {2 * (node + r), 0, 2}, v = {u.row + 1, 0, 2}, in_z = {r, 0, 1};
    NAME(combine)(s, &shifted, v, steps->scale, &z, in_z, &steps->y, v, 0, count);
    if (steps->outputs || !s->is_fleeting)
      NAME(combine)(s, &shifted, u, s->rate * steps->scale, &steps->x, v, &steps->y, u, 0, count);
  }
  const Vector next = NAME(forced_product)(s, steps + 1, 1, node, rows);
  const double *first = (const double *)z.data, *second = (const double *)next.data;
  const int64_t precise = steps[1].y.precise, coarse = steps[1].y.width - precise;
  NAME(double_columns)(s, steps, first, second, node, rows, 0, precise, 0);
  if (coarse) NAME(double_columns)(s, steps, first, second, node, rows, precise, coarse, 1);
}
