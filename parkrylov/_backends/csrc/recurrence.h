/* The steps of a three-term recurrence. Their vectors have one width. */

/* y = scale z + the multiples of x and of the x before, on n registers of one field. */
TARGET INLINE void NAME(recur_rows)(const Sweep *s, const Step *step, NAME(Panel) at, double scale,
                                    const Vector *z, NAME(Panel) in_z, int64_t rows, int64_t k,
                                    int n, int is_odd) {
  const Vector *other = is_odd ? &step->before : &step->total;
  const double *from_z = place(z, in_z.row, k), *from_x = place(&step->x, at.row, k);
  double *to_y = place(&step->y, at.row, k), *third = place(other, at.row, k);
  const int64_t z_stride = in_z.fields * z->stride, x_stride = at.fields * step->x.stride;
  const int64_t y_stride = at.fields * step->y.stride, third_stride = at.fields * other->stride;
  const double x_factor = step->x_factor, before_factor = step->before_factor;
  const double x_weight = step->x_weight, y_weight = step->y_weight, one = 1;
  const double *metric = s->metric ? s->metric + at.row : &one;
  const int64_t metric_stride = s->metric ? at.fields : 0;
  V squares[CHUNK];
  EACH(i, n) squares[i] = AT(step->squares + k + i * LANES);
  for (; rows--; from_z += z_stride, from_x += x_stride, to_y += y_stride, third += third_stride) {
    const double weight = *metric;
    metric += metric_stride;
    EACH(i, n) {
      __builtin_prefetch(to_y + LEAD * y_stride + i * LANES);
      if (!is_odd) __builtin_prefetch(third + LEAD * third_stride + i * LANES);
      const V x = AT(from_x + i * LANES);
      V y = scale * AT(from_z + i * LANES) + x_factor * x;
      if (is_odd) y += before_factor * AT(third + i * LANES);
      else AT(third + i * LANES) = AT(third + i * LANES) + x_weight * x + y_weight * y;
      AT(to_y + i * LANES) = y;
      squares[i] += weight * y * y;
    }
  }
  EACH(i, n) AT(step->squares + k + i * LANES) = squares[i];
}

TARGET APART void NAME(recur_field)(const Sweep *s, const Step *step, NAME(Panel) at, double scale,
                                    const Vector *z, NAME(Panel) in_z, int64_t rows) {
  if (step->before.width)
    IN_CHUNKS(step->y.width, NAME(recur_rows)(s, step, at, scale, z, in_z, rows, k, n, 1))
  else IN_CHUNKS(step->y.width, NAME(recur_rows)(s, step, at, scale, z, in_z, rows, k, n, 0))
}

/* z += the sources on one field. They have few blocks, and need not fill a register. */
TARGET APART void NAME(add_sources)(const Sweep *s, const Step *step, const Vector *z, int64_t row,
                                    int64_t rows) {
  for (int64_t i = 0; i < step->count; i++) {
    const Vector *b = step->vectors + i;
    const double real = step->coefficients[2 * i], imaginary = step->coefficients[2 * i + 1];
    const int64_t stride = z->stride, b_stride = s->fields * b->stride;
    for (int64_t k = 0; k < MIN(b->width, step->y.width); k++) {
      double *to = place(z, 0, k);
      const double *from = place(b, row, k), *other = place(b, row, k ^ s->is_complex);
      const double cross = k % 2 ? imaginary : -imaginary;
      for (int64_t r = 0; r < rows; r++)
        to[r * stride] += real * from[r * b_stride] + cross * other[r * b_stride];
    }
  }
}

/* The last field of L x and of the sources. The outputs of x are taken on the way. */
TARGET INLINE Vector NAME(forced_product)(const Sweep *s, const Step *step, int64_t half,
                                          int64_t node, int64_t rows) {
  const Vector z = NAME(apply)(s, step, half, node, rows);
  if (step->outputs) NAME(observe)(s, step, node, rows);
  if (step->count) NAME(add_sources)(s, step, &z, s->fields * (node + 1) - 1, rows);
  return z;
}

TARGET static void NAME(recurrence_step)(const Sweep *s, const Step *step, int64_t node,
                                         int64_t rows) {
  const Vector z = NAME(forced_product)(s, step, 0, node, rows);
  const NAME(Panel) at = {s->fields * (node + 1) - 1, 0, s->fields}, position = {at.row - 1, 0, 2};
  const NAME(Panel) tile = {0, 0, 1};
  if (s->fields == 2 && step->count) {
    const Vector forced = in_scratch(s, product_of(s, s->term_count + 1, 0));
    NAME(combine)(s, &(Step){0}, position, s->rate, &step->x, at, &forced, tile, 0, rows);
    NAME(add_sources)(s, step, &forced, position.row, rows);
    NAME(recur_field)(s, step, position, step->scale, &forced, tile, rows);
  } else if (s->fields == 2) {
    NAME(recur_field)(s, step, position, s->rate * step->scale, &step->x, at, rows);
  }
  NAME(recur_field)(s, step, at, step->scale, &z, tile, rows);
}
