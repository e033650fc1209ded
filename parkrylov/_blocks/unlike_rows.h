/* A step of the recurrence on any rows. Each keeps its sums in registers. */

/* What the rows of one task share: y = scale (L x + factor start). */
typedef struct {
  const double *x, *start;
  double *y, *squares;
  int64_t width;
  double scale, factor;
  /* Memory that a later task will need. Each row fetches as much of it as it has itself. */
  const double *soon;
} NAME(Visit);

/* Puts the terms other than the identity's into the scratch; returns 0 if the row has none. */
TARGET static int NAME(couple_one_row)(const Recurrence *r, const NAME(Visit) *v, int64_t row) {
  const int64_t width = r->width;
  double *z = r->scratch + width + r->margin;
  int is_coupled = 0;
  for (int64_t i = r->terms->slots < 0; i < r->term_count; i++) {
    const Term *term = r->terms + i;
    if (is_empty(term, row)) continue;
    if (!is_coupled++) memset(r->scratch, 0, r->active * sizeof(double));
    NAME(sparse_rows)(z, r->active, width, term, (Block){(double *)v->x, width}, row, 1);
    NAME(couple_rows)((Block){r->scratch, width}, r->active, z, width, term, row, 1);
    NAME(add_squares)(r, v->squares + (1 + i) * width, z, row, 1);
  }
  return is_coupled;
}

TARGET INLINE void NAME(begin_chunk)(V *sum, const NAME(Visit) *v, int64_t here, int n) {
  FETCH(v->soon + here, n);
  EACH(k, n) sum[k] = v->factor * AT(v->start + here + k * LANES);
}

TARGET INLINE V NAME(end_chunk)(V *sum, const NAME(Visit) *v, int64_t here, int n) {
  EACH(k, n) PUT(v->y + here + k * LANES, sum[k] *= v->scale);
  return NAME(square)(sum, n);
}

/* Rows of n vectors, for a real constant term and one other that is tridiagonal. */
TARGET INLINE V NAME(banded_chunk)(const Recurrence *r, const NAME(Visit) *visit, int64_t first,
                                   int64_t last, int64_t width, int n) {
  /* Copies, which no store can alias. */
  const NAME(Visit) v = *visit;
  const Term constant = r->terms[0], linear = r->terms[1];
  const double *metrics = metrics_from(r, first);
  double *sums = v.squares + 2 * width;
  V z_squares[8], squares = ZERO;
  EACH(k, n) z_squares[k] = AT(sums + k * LANES);
  for (int64_t row = first; row < last; row++) {
    const double metric = metrics[row - first];
    V sum[8], z[8];
    NAME(begin_chunk)(sum, &v, row * width, n);
    NAME(add_row)(sum, &constant, v.x, width, row, n, 0);
    if (!is_empty(&linear, row)) {
      EACH(k, n) z[k] = ZERO;
      NAME(add_row)(z, &linear, v.x, width, row, n, 0);
      EACH(k, n) z_squares[k] += metric * z[k] * z[k];
      NAME(add_banded)(sum, z, &linear, width, n);
    }
    squares += metric * NAME(end_chunk)(sum, &v, row * width, n);
  }
  EACH(k, n) PUT(sums + k * LANES, z_squares[k]);
  return squares;
}

TARGET INLINE V NAME(recur_chunk)(const NAME(Visit) *v, const Term *constant, int64_t width,
                                  int64_t row, const double *coupled, int64_t k0, int n) {
  V sum[8];
  NAME(begin_chunk)(sum, v, row * width + k0, n);
  if (coupled) EACH(k, n) sum[k] += AT(coupled + k0 + k * LANES);
  if (constant->slots < 0) {
    if (constant->complex_values) NAME(add_row)(sum, constant, v->x + k0, width, row, n, 1);
    else NAME(add_row)(sum, constant, v->x + k0, width, row, n, 0);
  }
  return NAME(end_chunk)(sum, v, row * width + k0, n);
}

TARGET static V NAME(recur_any)(const Recurrence *r, const NAME(Visit) *visit, int64_t first,
                                int64_t last) {
  const NAME(Visit) v = *visit;
  const Term constant = r->terms[0];
  const int64_t width = r->width;
  V squares = ZERO;
  for (int64_t row = first; row < last; row++) {
    const double *coupled = NAME(couple_one_row)(r, visit, row) ? r->scratch : NULL;
    const double metric = *metrics_from(r, row);
#define CHUNK(k, n) squares += metric * NAME(recur_chunk)(&v, &constant, width, row, coupled, k, n)
    IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
  }
  return squares;
}

/* Returns the squares of y, in any lanes. */
TARGET static V NAME(recur_rows)(const Recurrence *r, const Step *step, const double *soon,
                                 int64_t first, int64_t rows) {
  NAME(Visit) v = {step->x,  step->x,     step->y,     step->squares,
                   r->width, step->scale, step->shift, soon};
  if (step->weights) {
    NAME(sum_up)(r, step, first, rows, r->target_count - 1, r->target_count);
    v.start = step->y, v.factor = 1;
  }
  if (!is_banded(r, 8 * LANES)) return NAME(recur_any)(r, &v, first, first + rows);
#define CHUNK(k, n) \
  /* A constant width spares an address for each vector. */ \
  return r->width == n * LANES ? NAME(banded_chunk)(r, &v, first, first + rows, n * LANES, n) \
                               : NAME(banded_chunk)(r, &v, first, first + rows, r->width, n)
  IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
  return ZERO;
}
