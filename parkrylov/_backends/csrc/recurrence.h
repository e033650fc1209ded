/* The steps of a three-term recurrence. Their vectors have one shape, so each row is one short loop. */

/* y = scale z + the multiples of x and of the x before, on so many columns of one field. */
TARGET INLINE void NAME(recur_columns)(const Sweep *s, const Step *step, NAME(Panel) at, double scale,
                                       const Vector *z, NAME(Panel) in_z, int64_t rows, int64_t count,
                                       int is_float32, int z_is_float32, int is_odd) {
  const Vector *other = is_odd ? &step->before : &step->total;
  const char *from_z = place(z, in_z.row, at.column), *from_x = place(&step->x, at.row, at.column);
  char *to_y = place(&step->y, at.row, at.column), *third = place(other, at.row, at.column);
  const int64_t z_bytes = in_z.fields * z->row_bytes, x_bytes = at.fields * step->x.row_bytes;
  const int64_t y_bytes = at.fields * step->y.row_bytes, third_bytes = at.fields * other->row_bytes;
  const double x_factor = step->x_factor, before_factor = step->before_factor;
  const double x_weight = step->x_weight, y_weight = step->y_weight, *metrics = s->metric;
  double *all_squares = step->squares + at.column;
  const int64_t columns = s->columns;
  for (; rows--; from_z += z_bytes, from_x += x_bytes, to_y += y_bytes, third += third_bytes) {
    const double metric = metrics ? metrics[at.row] : 1;
    double *squares = all_squares + (rows & (COPIES - 1)) * columns;
    at.row += at.fields;
    for (int64_t k = 0; k < count; k += LANES) {
      __builtin_prefetch(to_y + LEAD * y_bytes + k * (is_float32 ? 4 : 8));
      if (!is_odd) __builtin_prefetch(third + LEAD * third_bytes + 8 * k);
      const V x = NAME(load)(from_x, k, is_float32);
      V y = scale * NAME(load)(from_z, k, z_is_float32) + x_factor * x;
      if (is_odd) y += before_factor * NAME(load)(third, k, is_float32);
      else NAME(store)(NAME(load)(third, k, 0) + x_weight * x + y_weight * y, third, k, 0);
      NAME(store)(y, to_y, k, is_float32);
      AT(squares + k) += metric * y * y;
    }
  }
}

TARGET static void NAME(recur_field)(const Sweep *s, const Step *step, NAME(Panel) at, double scale,
                                     const Vector *z, NAME(Panel) in_z, int64_t rows) {
  const int64_t precise = step->y.precise, coarse = step->y.width - precise;
#define RUN(count, is_float32, z_is_float32) \
  if (step->before.width) NAME(recur_columns)(s, step, at, scale, z, in_z, rows, count, is_float32, z_is_float32, 1); \
  else NAME(recur_columns)(s, step, at, scale, z, in_z, rows, count, is_float32, z_is_float32, 0);
  RUN(precise, 0, 0)
  at.column = precise;
  if (coarse && z->precise == precise) { RUN(coarse, 1, 1) }
  else if (coarse) { RUN(coarse, 1, 0) }
#undef RUN
}

/* The last field of L x and of the sources. The outputs of x are taken on the way. */
TARGET INLINE Vector NAME(forced_product)(const Sweep *s, const Step *step, int64_t half,
                                          int64_t node, int64_t rows) {
  const Vector z = NAME(apply)(s, step, half, node, rows);
  const NAME(Panel) at = {s->fields * (node + 1) - 1, 0, s->fields}, tile = {0, 0, 1};
  if (step->outputs) NAME(observe)(s, step, node, rows);
  if (step->count) NAME(combine)(s, step, at, 1, &z, tile, &z, tile, 0, rows);
  return z;
}

TARGET static void NAME(recurrence_step)(const Sweep *s, const Step *step, int64_t node, int64_t rows) {
  const Vector z = NAME(forced_product)(s, step, 0, node, rows);
  const NAME(Panel) at = {s->fields * (node + 1) - 1, 0, s->fields}, position = {at.row - 1, 0, 2};
  const NAME(Panel) tile = {0, 0, 1};
  if (s->fields == 2 && step->count) {
    const Vector forced = in_scratch(s, product_of(s, s->term_count + 1, 0));
    NAME(combine)(s, step, position, s->rate, &step->x, at, &forced, tile, 0, rows);
    NAME(recur_field)(s, step, position, step->scale, &forced, tile, rows);
  } else if (s->fields == 2) {
    NAME(recur_field)(s, step, position, s->rate * step->scale, &step->x, at, rows);
  }
  NAME(recur_field)(s, step, at, step->scale, &z, tile, rows);
}
