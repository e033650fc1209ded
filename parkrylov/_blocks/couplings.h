/* Rows of A_l x times the matrix of multiplication, for the sweeps and the recurrence. */

TARGET INLINE void NAME(shift_chunk)(double *y, int64_t width, const double *z, int64_t stride,
                                     const Term *term, int64_t offset, int64_t rows, int n) {
  const int64_t slots = term->slots, slot_width = term->width, *shifts = term->shifts;
  const double *weights = term->weights + offset;
  for (int64_t r = 0; r < rows; r++, y += width, z += stride) {
    V sum[8];
    for (int k = 0; k < n; k++) sum[k] = AT(y + k * LANES);
    for (int64_t s = 0; s < slots; s++)
      for (int k = 0; k < n; k++)
        sum[k] += AT(weights + s * slot_width + k * LANES) * AT(z + shifts[s] + k * LANES);
    for (int k = 0; k < n; k++) PUT(y + k * LANES, sum[k]);
  }
}

/* y += z times the term's matrix of multiplication, for the first `length` doubles of each row. */
TARGET static void NAME(couple_rows)(Block y, int64_t length, const double *z, int64_t stride,
                                     const Term *term, int64_t first, int64_t rows) {
  if (term->shifts) {
#define CHUNK(k, n) NAME(shift_chunk)(y.data + k, y.width, z + k, stride, term, k, rows, n)
    IN_CHUNKS(length, CHUNK)
#undef CHUNK
    return;
  }
  for (int64_t r = 0; r < rows; r++, y.data += y.width, z += stride) {
    if (is_empty(term, first + r)) continue;
    for (int64_t s = 0; s < term->slots; s++) {
      const double *weights = term->weights + s * term->width;
      const int32_t *sources = term->sources + s * term->width;
      for (int64_t k = 0; k < length; k++) y.data[k] += weights[k] * z[sources[k]];
    }
  }
}

/* For vector k of n: sum += the blocks on either side in z, times these weights */
TARGET INLINE void NAME(add_beside)(V *sum, const V *z, V below, V above, int k, int n) {
  sum[k] += below * PREVIOUS(k ? z[k - 1] : ZERO, z[k]);
  sum[k] += above * NEXT(z[k], k + 1 < n ? z[k + 1] : ZERO);
}

/* sum += z times the term's tridiagonal coupling */
TARGET INLINE void NAME(add_banded)(V *sum, const V *z, const Term *term, int64_t width, int n) {
  const double *below = term->band, *on = below + width, *above = on + width;
  if (term->diagonals & ON) EACH(k, n) sum[k] += AT(on + k * LANES) * z[k];
  if (term->diagonals & BESIDE)
    EACH(k, n) NAME(add_beside)(sum, z, AT(below + k * LANES), AT(above + k * LANES), k, n);
}
