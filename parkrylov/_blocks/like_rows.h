/* A step of the recurrence on a run of like rows, whose coefficients stay in registers. */

/* What the rows of a run share. The coefficients include the scale. */
typedef struct {
  const double *x, *soon, *sources[RUN_ENTRIES];
  double *y, *target, values[RUN_ENTRIES], shift, before, earlier, later;
} NAME(Stencil);

TARGET INLINE V NAME(apply)(const NAME(Stencil) *s, int64_t k, int entries, int is_odd) {
  const V now = AT(s->x + k);
  V sum = s->shift * now;
  if (is_odd) {
    const V old = AT(s->y + k);
    PUT(s->target + k, AT(s->target + k) + s->earlier * old + s->later * now);
    sum += s->before * old;
  }
  EACH(i, entries) sum += s->values[i] * AT(s->sources[i] + k);
  PUT(s->y + k, sum);
  return sum;
}

TARGET INLINE V NAME(run_of)(const Recurrence *r, const Step *step, const double *soon,
                             int64_t first, int64_t rows, int64_t entry, int entries, int is_odd) {
  const int64_t width = r->width, active = r->active, period = r->period;
  const int64_t last = r->target_count - 1;
  const double *metric = metrics_from(r, first), scale = step->scale;
  NAME(Stencil) s = {step->x, soon, .y = step->y, r->targets[last], .shift = scale * step->shift};
  if (is_odd) {
    s.before = scale * step->before;
    s.earlier = step->weights[2 * last], s.later = step->weights[2 * last + 1];
  }
  EACH(i, entries) {
    s.sources[i] = s.x + r->terms->offsets[entry + i] * width;
    s.values[i] = scale * r->terms->values[entry + i];
  }
  V squares = ZERO;
  const int64_t jump = period * width, end = first * width + rows * jump;
  if (active == LANES) for (int64_t k = first * width; k < end; k += jump, metric += period) {
    FETCH(soon + k, 1);
    const V y = NAME(apply)(&s, k, entries, is_odd);
    squares += *metric * y * y;
  }
  else for (int64_t row = first * width; row < end; row += jump, metric += period) {
    V square = ZERO;
    int64_t k = row;
    do {
      FETCH(soon + k, 2);
      EACH(half, 2) {
        const V y = NAME(apply)(&s, k + half * LANES, entries, is_odd);
        square += y * y;
      }
    } while ((k += 2 * LANES) < row + active - LANES);
    if (active & LANES) {
      FETCH(soon + k, 1);
      const V y = NAME(apply)(&s, k, entries, is_odd);
      square += y * y;
    }
    squares += *metric * square;
  }
  return squares;
}

/* Returns the squares of y, in any lanes. */
TARGET INLINE V NAME(recur_run)(const Recurrence *r, const Step *step, const double *soon,
                                int64_t first, int64_t rows) {
  const int64_t *starts = r->terms->starts + r->terms->kinds[first];
#define CASE(n) \
  case n: \
    return step->weights ? NAME(run_of)(r, step, soon, first, rows, starts[0], n, 1) \
                         : NAME(run_of)(r, step, soon, first, rows, starts[0], n, 0);
  switch (starts[1] - starts[0]) {
    CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
    default: __builtin_unreachable();
  }
#undef CASE
}
