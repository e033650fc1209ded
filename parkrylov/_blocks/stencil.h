/* A step of the recurrence on a row with few entries, whose coefficients stay in registers. */

/* What like rows share. The coefficients include the scale. */
typedef struct {
  const double *x, *sources[RUN_ENTRIES];
  double *y, *target;
  int64_t width;
  REAL values[RUN_ENTRIES], shift, before, earlier, later;
} PART(Stencil);

TARGET INLINE V PART(apply)(const PART(Stencil) *s, int64_t k, int entries, int is_odd) {
  /* The CPU does not fetch far enough ahead by itself. The last entry is the farthest. */
  const int64_t ahead = k + STEP_LEAD;
  __builtin_prefetch(s->x + ahead);
  __builtin_prefetch(s->y + ahead, 1);
  if (is_odd) __builtin_prefetch(s->target + ahead, 1);
  if (entries > 1)
    EACH(row, 2) __builtin_prefetch(s->sources[entries - 1] + ahead + row * s->width);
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

TARGET INLINE PART(Stencil) PART(stencil)(const Recurrence *r, const Visit *v, int64_t entry,
                                          int entries, int is_odd) {
  const double scale = v->scale;
  PART(Stencil) s = {v->x, .y = v->y, v->target, r->width, .shift = scale * v->shift};
  if (is_odd) s.before = scale * v->before, s.earlier = v->earlier, s.later = v->later;
  EACH(i, entries) {
    s.sources[i] = s.x + r->terms->offsets[entry + i] * r->width;
    s.values[i] = scale * r->terms->values[entry + i];
  }
  return s;
}

/* The step from `k` to `end`. Returns the squares of y, in any lanes. */
TARGET INLINE V PART(along)(const PART(Stencil) *s, int64_t k, int64_t end, int entries,
                            int is_odd) {
  V square = ZERO;
  for (; k < end; k += LANES) {
    const V y = PART(apply)(s, k, entries, is_odd);
    square += y * y;
  }
  return square;
}
