/* A step of the recurrence on wide rows. Taken in their order, not run by run, they let the CPU
 * see that each vector is read from start to end, and fetch ahead by itself. */

/* The stencil that one field last had in one step, in both precisions. */
typedef struct {
  int64_t kind, variant;
  NAME(Stencil) doubles;
  SINGLE(Stencil) singles;
} NAME(Field);

TARGET static void NAME(renew)(NAME(Field) *field, const Recurrence *r, const Step *step,
                               int32_t kind) {
  const int64_t entry = r->terms->starts[kind], entries = r->terms->starts[kind + 1] - entry;
  const int is_odd = step->weights != NULL;
  field->kind = kind, field->variant = 2 * entries + is_odd;
  field->doubles = NAME(stencil)(r, step, entry, entries, is_odd);
  field->singles = SINGLE(stencil)(r, step, entry, entries, is_odd);
}

TARGET INLINE void NAME(wide_row)(const NAME(Field) *field, int64_t here, int64_t precise,
                                  int64_t active, double metric, NAME(Squares) *squares,
                                  int entries, int is_odd) {
  const NAME(Stencil) d = field->doubles;
  squares->doubles += metric * NAME(along)(&d, here, here + precise, entries, is_odd, 0, NULL);
  if (precise == active) return;
  /* The addresses are the same, and already in registers. */
  SINGLE(Stencil) s = field->singles;
  s.x = d.x, s.y = d.y, s.target = d.target;
  EACH(i, entries) s.sources[i] = d.sources[i];
  squares->singles +=
      (float)metric * SINGLE(along)(&s, here + precise, here + active, entries, is_odd, 0, NULL);
}

TARGET static void NAME(recur_wide)(const Recurrence *r, const Step *step, const double *soon,
                                    int64_t first, int64_t rows, NAME(Field) *fields,
                                    NAME(Squares) *squares) {
  const int64_t width = r->width, precise = r->precise, active = r->active, period = r->period;
  const double *metrics = metrics_from(r, first);
  const uint32_t unlike = unlike_rows(r, first / TILE);
  NAME(Squares) sums = {ZERO};
  for (int64_t i = 0, place = first % period; i < rows;) {
    const int64_t row = first + i;
    if (unlike >> i & 1) {
      const int count = __builtin_ctz(~(unlike >> i));
      NAME(recur_rows)(r, step, soon, row, count, squares);
      i += count, place = (row + count) % period;
      continue;
    }
    NAME(Field) *field = fields + place;
    if (field->kind != r->terms->kinds[row]) NAME(renew)(field, r, step, r->terms->kinds[row]);
#define VARIANT(n, is_odd) \
  case 2 * n + is_odd: \
    NAME(wide_row)(field, row * width, precise, active, metrics[i], &sums, n, is_odd); \
    break;
#define CASE(n) VARIANT(n, 0) VARIANT(n, 1)
    switch (field->variant) {
      CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
      default: __builtin_unreachable();
    }
#undef CASE
#undef VARIANT
    i++, place = place + 1 < period ? place + 1 : 0;
  }
  squares->doubles += sums.doubles, squares->singles += sums.singles;
}
