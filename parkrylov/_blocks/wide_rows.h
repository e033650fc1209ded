/* A step of the recurrence on a run of wide rows. Taken in their order, not field by field, they
 * let the CPU see that each vector is read from start to end, and fetch ahead by itself. */

/* The stencil of one field, in both precisions. */
typedef struct {
  int64_t variant;
  NAME(Stencil) doubles;
  SINGLE(Stencil) singles;
} NAME(Field);

TARGET static void NAME(set_field)(NAME(Field) *field, const Recurrence *r, const Visit *v,
                                   int32_t kind) {
  const int64_t entry = r->terms->starts[kind], entries = r->terms->starts[kind + 1] - entry;
  const int is_odd = v->target != NULL;
  field->variant = 2 * entries + is_odd;
  field->doubles = NAME(stencil)(r, v, entry, entries, is_odd);
  if (r->precise < r->active) field->singles = SINGLE(stencil)(r, v, entry, entries, is_odd);
}

TARGET INLINE void NAME(wide_row)(const NAME(Field) *field, int64_t here, int64_t precise,
                                  int64_t active, double metric, NAME(Squares) *squares,
                                  int entries, int is_odd) {
  const NAME(Stencil) d = field->doubles;
  squares->doubles += metric * NAME(along)(&d, here, here + precise, entries, is_odd);
  if (precise == active) return;
  /* The addresses are the same, and already in registers. */
  SINGLE(Stencil) s = field->singles;
  s.x = d.x, s.y = d.y, s.target = d.target, s.width = d.width;
  EACH(i, entries) s.sources[i] = d.sources[i];
  squares->singles +=
      (float)metric * SINGLE(along)(&s, here + precise, here + active, entries, is_odd);
}

TARGET static void NAME(recur_wide)(const Recurrence *r, const Visit *v, int64_t first,
                                    int64_t last, NAME(Squares) *squares) {
  const int64_t width = r->width, precise = r->precise, active = r->active;
  const double *metric = metrics_from(r, first);
  NAME(Field) fields[FIELDS], *field = fields, *end = fields + MIN(r->period, last - first);
  for (int64_t i = 0; fields + i < end; i++)
    NAME(set_field)(fields + i, r, v, r->terms->kinds[first + i]);
  NAME(Squares) sums = {ZERO};
  for (int64_t here = first * width; here < last * width; here += width, metric++) {
#define VARIANT(n, is_odd) \
  case 2 * n + is_odd: \
    NAME(wide_row)(field, here, precise, active, *metric, &sums, n, is_odd); \
    break;
#define CASE(n) VARIANT(n, 0) VARIANT(n, 1)
    switch (field->variant) {
      CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
      default: __builtin_unreachable();
    }
#undef CASE
#undef VARIANT
    if (++field == end) field = fields;
  }
  squares->doubles += sums.doubles, squares->singles += sums.singles;
}
