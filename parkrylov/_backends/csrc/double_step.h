/* Two steps of a recurrence on a wave whose damping is diagonal, and whose sources leave the
 * positions alone. They reach no farther than one, and the vector between stays in registers. */

/* z is the velocities' part of L x, and `next` that of the second product. */
TARGET INLINE void NAME(double_rows)(const Sweep *s, const Step *steps, const double *z,
                                     const double *next, int64_t node, int64_t rows, int64_t k,
                                     int n) {
  const Step *first = steps, *second = steps + 1;
  const int64_t x_stride = first->x.stride, y_stride = second->y.stride;
  const int64_t total_stride = first->total.stride, stride = scratch_stride(s);
  const double *x = place(&first->x, 2 * node, k);
  double *y = place(&second->y, 2 * node, k), *total = place(&first->total, 2 * node, k);
  const double scale1 = first->scale, rate1 = s->rate * scale1, shift1 = first->x_factor;
  const double scale2 = second->scale, rate2 = s->rate * scale2, shift2 = second->x_factor;
  const double before = second->before_factor, weight0 = first->x_weight, weight1 = first->y_weight;
  static const double ones[2] = {1, 1};
  const double *metric = s->metric ? s->metric + 2 * node : ones;
  const int64_t metric_step = s->metric ? 2 : 0;
  V squares1[CHUNK], squares2[CHUNK];
  EACH(i, n) squares1[i] = squares2[i] = ZERO;
  for (z += k, next += k; rows--; z += stride, next += stride, metric += metric_step) {
    const double of_u = metric[0], of_v = metric[1];
    EACH(i, n) {
      const int j = i * LANES;
      EACH(f, 2) __builtin_prefetch(y + (2 * LEAD + f) * y_stride + j);
      EACH(f, 2) __builtin_prefetch(total + (2 * LEAD + f) * total_stride + j);
      const V u = AT(x + j), v = AT(x + x_stride + j);
      const V u1 = rate1 * v + shift1 * u, v1 = scale1 * AT(z + j) + shift1 * v;
      const V u2 = before * u + rate2 * v1 + shift2 * u1;
      const V v2 = before * v + scale2 * AT(next + j) + shift2 * v1;
      const V total_u = AT(total + j) + weight0 * u + weight1 * u1;
      const V total_v = AT(total + total_stride + j) + weight0 * v + weight1 * v1;
      squares1[i] = squares1[i] + of_u * u1 * u1 + of_v * v1 * v1;
      squares2[i] = squares2[i] + of_u * u2 * u2 + of_v * v2 * v2;
      AT(y + j) = u2, AT(y + y_stride + j) = v2;
      AT(total + j) = total_u, AT(total + total_stride + j) = total_v;
    }
    x += 2 * x_stride, y += 2 * y_stride, total += 2 * total_stride;
  }
  EACH(i, n) AT(first->squares + k + i * LANES) += squares1[i];
  EACH(i, n) AT(second->squares + k + i * LANES) += squares2[i];
}

TARGET APART void NAME(double_tile)(const Sweep *s, const Step *steps, const double *z,
                                    const double *next, int64_t node, int64_t rows) {
  IN_CHUNKS(steps[1].y.width, NAME(double_rows)(s, steps, z, next, node, rows, k, n))
}

/* Whether the second step reads the vector between on these nodes, by a damping or an output. */
INLINE int NAME(reads_between)(const Sweep *s, const Step *step, int64_t node, int64_t rows) {
  for (const Pattern *p = s->patterns; p < s->patterns + s->pattern_count; p++)
    if (p->field && has_entries(p, node, rows)) return 1;
  return step->outputs && has_entries(&s->outputs, 2 * node, 2 * rows);
}

TARGET static void NAME(double_step)(const Sweep *s, Step *steps, int64_t node, int64_t rows) {
  if (s->is_fleeting) {
    const uintptr_t skipped = 2 * node * steps->y.stride * sizeof(double);
    const uintptr_t tile = (uintptr_t)product_of(s, s->term_count + 2, 0);
    steps[1].x.data = steps->y.data = (double *)(tile - skipped);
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
  NAME(double_tile)(s, steps, z.data, next.data, node, rows);
}
