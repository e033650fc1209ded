/* A step of the recurrence on a run of narrow rows, one field after the other. */

TARGET INLINE V NAME(field_of)(const Recurrence *r, const Visit *v, int64_t first, int64_t last,
                               int64_t entry, int entries, int is_odd) {
  const int64_t width = r->width, active = r->active, period = r->period;
  const double *metric = metrics_from(r, first);
  const NAME(Stencil) s = NAME(stencil)(r, v, entry, entries, is_odd);
  V squares = ZERO;
  const int64_t jump = period * width, begin = first * width, end = last * width;
  if (active == LANES) for (int64_t k = begin; k < end; k += jump, metric += period) {
    const V y = NAME(apply)(&s, k, entries, is_odd);
    squares += *metric * y * y;
  }
  else for (int64_t k = begin; k < end; k += jump, metric += period)
    squares += *metric * NAME(along)(&s, k, k + active, entries, is_odd);
  return squares;
}

TARGET static void NAME(recur_narrow)(const Recurrence *r, const Visit *v, int64_t first,
                                      int64_t last, NAME(Squares) *squares) {
  for (int64_t row = first; row < MIN(first + r->period, last); row++) {
    const int64_t *starts = r->terms->starts + r->terms->kinds[row];
#define CASE(n) \
  case n: \
    squares->doubles += v->target ? NAME(field_of)(r, v, row, last, starts[0], n, 1) \
                                  : NAME(field_of)(r, v, row, last, starts[0], n, 0); \
    break;
    switch (starts[1] - starts[0]) {
      CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
      default: __builtin_unreachable();
    }
#undef CASE
  }
}
