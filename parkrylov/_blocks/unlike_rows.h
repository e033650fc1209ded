/* A step of the recurrence on any rows. Each keeps its sums in registers. */

/* Puts the terms other than the identity's into the scratch; returns 0 if the row has none.
 * Blocks of either precision feed each other, so they are coupled as doubles. */
TARGET static int NAME(couple_one_row)(const Recurrence *r, const Visit *v, int64_t row) {
  const int64_t precise = r->precise, packed = r->active - precise, live = r->active + packed;
  double *sum = r->scratch, *z = sum + r->columns + r->margin, *singles = singles_in_scratch(r);
  int has_any = 0;
  for (int64_t i = r->terms->slots < 0; i < r->term_count; i++) {
    const Term *term = r->terms + i;
    if (is_empty(term, row)) continue;
    if (!has_any++) memset(sum, 0, live * sizeof(double));
    NAME(sparse_rows)(z, precise, 0, term, (Block){(double *)v->x, v->width}, row, 1);
    if (packed) {
      const Block x = {(double *)v->x + precise, v->width};
      SINGLE(sparse_rows)(singles, packed, 0, term, x, row, 1);
      for (int64_t k = 0; k < 2 * packed; k++) z[precise + k] = ((Single *)singles)[k];
    }
    NAME(couple_rows)((Block){sum, 0}, live, z, 0, term, row, 1);
    NAME(add_squares)(r, v->squares + (1 + i) * r->columns, z, live, row, 1);
  }
  if (has_any && packed) {
    for (int64_t k = 0; k < 2 * packed; k++) ((Single *)singles)[k] = sum[precise + k];
    memcpy(sum + precise, singles, packed * sizeof(double));
  }
  return has_any;
}

/* Rows of n vectors, for a real constant term and one other that is tridiagonal. */
TARGET INLINE V NAME(banded_chunk)(const Recurrence *r, const Visit *visit, int64_t first,
                                   int64_t last, int64_t width, int n) {
  /* Copies, which no store can alias. */
  const Visit v = *visit;
  const Term constant = r->terms[0], linear = r->terms[1];
  const double *metrics = metrics_from(r, first);
  double *z_squares = v.squares + 2 * width;
  V squares = ZERO;
  for (int64_t row = first; row < last; row++) {
    const double metric = metrics[row - first];
    V sum[8], z[8];
    NAME(begin_chunk)(sum, &v, row * width, n);
    NAME(add_row)(sum, &constant, v.x, width, row, n, 0);
    if (!is_empty(&linear, row)) {
      EACH(k, n) z[k] = ZERO;
      NAME(add_row)(z, &linear, v.x, width, row, n, 0);
      EACH(k, n) PUT(z_squares + k * LANES, AT(z_squares + k * LANES) + metric * z[k] * z[k]);
      NAME(add_banded)(sum, z, &linear, width, n);
    }
    squares += metric * NAME(end_chunk)(sum, &v, row * width, n);
  }
  return squares;
}

TARGET static void NAME(recur_any)(const Recurrence *r, const Visit *visit, int64_t first,
                                   int64_t last, NAME(Squares) *squares) {
  const Visit v = *visit;
  const Term constant = r->terms[0];
  const int has_singles = r->precise < r->active;
  NAME(Squares) sums = *squares;
  for (int64_t row = first; row < last; row++) {
    const double *coupled = NAME(couple_one_row)(r, visit, row) ? r->scratch : NULL;
    sums.doubles += NAME(recur_row)(r, &v, &constant, row, coupled);
    if (has_singles) sums.singles += SINGLE(recur_row)(r, &v, &constant, row, coupled);
  }
  *squares = sums;
}

TARGET static void NAME(recur_rows)(const Recurrence *r, const Visit *v, int64_t first,
                                    int64_t last, NAME(Squares) *squares) {
  if (!is_banded(r, 8 * LANES)) return NAME(recur_any)(r, v, first, last, squares);
#define CHUNK(k, n) \
  /* A constant width spares an address for each vector. */ \
  squares->doubles += r->width == n * LANES \
                          ? NAME(banded_chunk)(r, v, first, last, n * LANES, n) \
                          : NAME(banded_chunk)(r, v, first, last, r->width, n)
  IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
}
