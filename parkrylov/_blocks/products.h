/* Some rows of one A_l times a block vector, for the sweeps and the recurrence. */

/* sum += one row of A_l times n vectors of x */
TARGET INLINE void PART(add_row)(V *sum, const Term *term, const double *x, int64_t width,
                                 int64_t r, int n, int complex_values) {
  const int64_t *starts = term->starts + term->kinds[r];
  const char *own = (const char *)(x + r * width);
  int64_t bytes = width * sizeof(double);
  /* Hides the constant, by which one multiplication beats the compiler's shifts and additions. */
  __asm__("" : "+r"(bytes), "+r"(own));
  for (int64_t entry = starts[0], end = starts[1]; entry < end; entry++) {
    const double *row = (const double *)(own + term->offsets[entry] * bytes);
    EACH(k, n) sum[k] += TIMES(term->values, entry, AT(row + k * LANES), complex_values);
  }
}

TARGET INLINE void PART(sparse_chunk)(double *out, int64_t stride, const Term *term,
                                      const double *x, int64_t width, int64_t first, int64_t rows,
                                      int n, int complex_values) {
  const Term local = *term;
  for (int64_t r = 0; r < rows; r++, out += stride) {
    V sum[8];
    EACH(k, n) sum[k] = ZERO;
    PART(add_row)(sum, &local, x, width, first + r, n, complex_values);
    EACH(k, n) PUT(out + k * LANES, sum[k]);
  }
}

/* out = A_l x for the first `length` doubles of some rows. */
TARGET static void PART(sparse_rows)(double *out, int64_t length, int64_t stride, const Term *term,
                                     Block x, int64_t first, int64_t rows) {
#define CHUNK(k, n) \
  IS_COMPLEX(term) \
      ? PART(sparse_chunk)(out + k, stride, term, x.data + k, x.width, first, rows, n, 1) \
      : PART(sparse_chunk)(out + k, stride, term, x.data + k, x.width, first, rows, n, 0)
  IN_CHUNKS(length, CHUNK)
#undef CHUNK
}

TARGET INLINE V PART(square)(const V *row, int n) {
  V square = row[0] * row[0];
  EACH(k, n - 1) square += row[k + 1] * row[k + 1];
  return square;
}
