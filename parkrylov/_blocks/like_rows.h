/* A step of the recurrence on a run of like rows that are narrow. */

TARGET INLINE V NAME(run_of)(const Recurrence *r, const Step *step, const double *soon,
                             int64_t first, int64_t rows, int64_t entry, int entries, int is_odd) {
  const int64_t width = r->width, active = r->active, period = r->period;
  const double *metric = metrics_from(r, first);
  const NAME(Stencil) s = NAME(stencil)(r, step, entry, entries, is_odd);
  V squares = ZERO;
  const int64_t jump = period * width, begin = first * width, end = begin + rows * jump;
  if (active == LANES) for (int64_t k = begin; k < end; k += jump, metric += period) {
    FETCH(soon + k, 1);
    const V y = NAME(apply)(&s, k, entries, is_odd);
    squares += *metric * y * y;
  }
  else for (int64_t k = begin; k < end; k += jump, metric += period)
    squares += *metric * NAME(along)(&s, k, k + active, entries, is_odd, 1, soon);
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
