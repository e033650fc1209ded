/* Add combinations of panels to others, with the arithmetic in REAL. See panel_types.h.
 *
 * If it `widens`, singles are summed as doubles, so that each sum is rounded once. */

TARGET INLINE V PART(entries_at)(const char *address, int widens) {
  return widens ? (V)WIDENED_LANES((const Single *)address) : AT((const double *)address);
}

/* From two vectors of each of two fields, their rows in turn. */
TARGET INLINE void PART(interleave)(V *first, V *second) {
  typedef NAME(Doubles) Bits;
  const Bits a[2] = {(Bits)first[0], (Bits)first[1]}, b[2] = {(Bits)second[0], (Bits)second[1]};
  const Bits pairs[4] = PAIRS_IN_TURN(a, b), quads[4] = QUADS_IN_TURN(a, b);
  const Bits *rows = IS_SINGLE ? pairs : quads;
  EACH(k, 2) first[k] = (V)rows[k], second[k] = (V)rows[2 + k];
}

/* For n combinations from the given one on, and the bytes of a panel from `begin` to `end`. */
TARGET INLINE void PART(add_to_sums)(const Addition *a, int64_t from, int64_t begin, int64_t end,
                                     int n, int widens, int fields) {
  const int64_t count = a->count, first = from / fields;
  const int64_t bytes = sizeof(V) >> widens, lines = (2 * bytes + 63) / 64;
  const REAL *weights = (const REAL *)a->weights + from * count;
#define PLACE(i) (a->sums[first + (i) / fields] + fields * at + (i) % fields * 2 * bytes)
  for (int64_t at = begin; at < end; at += 2 * bytes) {
    V sum[SUMS_AT_ONCE][2];
    EACH(i, n) {
      EACH(line, lines) __builtin_prefetch(PLACE(i) + PANEL_LEAD + 64 * line, 1, 3);
      sum[i][0] = sum[i][1] = ZERO;
    }
    const char *vector = a->vectors + at;
    for (int64_t j = 0; j < count; j++, vector += a->stride) {
      V x[2];
      EACH(k, 2) x[k] = PART(entries_at)(vector + k * bytes, widens);
      if (!from) EACH(line, lines) __builtin_prefetch(vector + PANEL_LEAD + 64 * line);
      EACH(i, n) EACH(k, 2) sum[i][k] += weights[i * count + j] * x[k];
    }
    if (fields == 2) EACH(i, n / 2) PART(interleave)(sum[2 * i], sum[2 * i + 1]);
    EACH(i, n) EACH(k, 2) {
      char *place = PLACE(i) + k * bytes;
      if (!a->is_fresh[first + i / fields]) sum[i][k] += PART(entries_at)(place, widens);
      if (widens)
        *(NAME(Half) *)place = __builtin_convertvector((NAME(Doubles))sum[i][k], NAME(Half));
      else PUT(place, sum[i][k]);
      if (!widens && !IS_SINGLE) continue;
      double *squares = a->squares + (first + i / fields) * MOST_LANES;
      PUT(squares, AT(squares) + sum[i][k] * sum[i][k]);
    }
  }
#undef PLACE
}

TARGET INLINE void PART(add_to_all)(const Addition *addition, int widens) {
  const Addition a = *addition;
  const int64_t combinations = a.sum_count * a.fields, size = sizeof(REAL) >> widens;
  const int64_t length = a.length * size, step = ADDED_AT_ONCE * size;
  for (int64_t begin = 0; begin < length; begin += step) {
#define SUMS(n, fields) \
  case 2 * n + fields: \
    PART(add_to_sums)(&a, i, begin, MIN(begin + step, length), n, widens, fields); \
    break;
    for (int64_t i = 0; i < combinations; i += SUMS_AT_ONCE)
      switch (2 * MIN(combinations - i, SUMS_AT_ONCE) + a.fields) {
        SUMS(1, 1) SUMS(2, 1) SUMS(3, 1) SUMS(4, 1) SUMS(5, 1) SUMS(6, 1)
        SUMS(2, 2) SUMS(4, 2) SUMS(6, 2)
      }
#undef SUMS
  }
}
