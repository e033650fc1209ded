/* Panels: arrays of 4 doubles or 4 singles a row. See panels.py. */

/* Copies a panel of some rows to `out`, past the cache, and adds up its squares. */
TARGET INLINE void NAME(stash_tile)(char *out, const double *in, int64_t width, int64_t rows,
                                    Quad *squares, int from_singles, int to_singles) {
  const int64_t row_bytes = to_singles ? sizeof(SingleQuad) : sizeof(Quad);
  Quad sums[4] = {*squares};
  for (int64_t first = 0; first < STASHED_AT_ONCE; first += 4) EACH(i, 4) {
    const double *row = in + (first + i) * width;
    const Quad part = first + i >= rows ? (Quad){0}
                      : from_singles    ? WIDENED((const Single *)row)
                                        : *(const Quad *)row;
    const SingleQuad singles = __builtin_convertvector(part, SingleQuad);
    const void *bytes = to_singles ? (const void *)&singles : &part;
    stream_bytes(out + (first + i) * row_bytes, bytes, row_bytes);
    sums[i] += part * part;
  }
  *squares = (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Takes these rows of a step's x, or their velocities, apart into the active panels of its stash. */
TARGET static void NAME(stash)(const Recurrence *r, const Step *step, int64_t first, int64_t rows) {
  const int64_t halves = r->stashes_velocities, width = r->width << halves;
  const int64_t panels = (2 * r->active - r->precise) / 4;
  const double *x = step->x + (halves && !r->position) * r->width;
  first >>= halves, rows >>= halves;
  Quad squares[panels];
  memset(squares, 0, sizeof squares);
  for (int64_t row = first; row < first + rows; row += STASHED_AT_ONCE)
    for (int64_t p = 0; p < panels; p++) {
      const Panel panel = step->stash[p];
      const int64_t count = MIN(STASHED_AT_ONCE, first + rows - row), k = 4 * p;
      const double *in = x + row * width + MIN(k, (k + r->precise) / 2);
      char *out = panel.data + row * (panel.is_single ? sizeof(SingleQuad) : sizeof(Quad));
#define TILE_FROM(singles) \
  (panel.is_single ? NAME(stash_tile)(out, in, width, count, squares + p, singles, 1) \
                   : NAME(stash_tile)(out, in, width, count, squares + p, singles, 0))
      k < r->precise ? TILE_FROM(0) : TILE_FROM(1);
#undef TILE_FROM
    }
  for (int64_t p = 0; p < panels; p++) step->stash_squares[p] += QUAD_TOTAL(squares[p]);
}

typedef float NAME(Half) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

TARGET INLINE V NAME(entries_at)(const char *address, int is_single) {
  return is_single ? WIDENED_LANES((const Single *)address) : AT((const double *)address);
}

/* For n combinations from the given one on, and the entries from `begin` to `end`. */
TARGET INLINE void NAME(add_to_sums)(const Addition *a, int64_t from, int64_t begin, int64_t end,
                                     int n, int is_single, int fields) {
  const int64_t size = is_single ? sizeof(float) : sizeof(double), count = a->count;
  const int64_t bytes = 2 * LANES * size, lines = (bytes + 63) / 64, first = from / fields;
  const double *weights = a->weights + from * count;
#define PLACE(i) (a->sums[first + (i) / fields] + fields * at + (i) % fields * bytes)
  for (int64_t at = begin * size; at < end * size; at += bytes) {
    V sum[SUMS_AT_ONCE][2];
    EACH(i, n) {
      EACH(line, lines) __builtin_prefetch(PLACE(i) + PANEL_LEAD + 64 * line, 1, 3);
      sum[i][0] = sum[i][1] = ZERO;
    }
    const char *vector = a->vectors + at;
    for (int64_t j = 0; j < count; j++, vector += a->stride) {
      V x[2];
      EACH(k, 2) x[k] = NAME(entries_at)(vector + k * LANES * size, is_single);
      if (!from) EACH(line, lines) __builtin_prefetch(vector + PANEL_LEAD + 64 * line);
      EACH(i, n) EACH(k, 2) sum[i][k] += weights[i * count + j] * x[k];
    }
    if (fields == 2) EACH(i, n / 2) {
      const V in_turn[4] = QUADS_IN_TURN(sum[2 * i], sum[2 * i + 1]);
      EACH(k, 4) sum[2 * i + k / 2][k % 2] = in_turn[k];
    }
    EACH(i, n) EACH(k, 2) {
      char *place = PLACE(i) + k * LANES * size;
      if (!a->is_fresh[first + i / fields]) sum[i][k] += NAME(entries_at)(place, is_single);
      if (!is_single) {
        PUT(place, sum[i][k]);
        continue;
      }
      *(NAME(Half) *)place = __builtin_convertvector(sum[i][k], NAME(Half));
      double *squares = a->squares + (first + i / fields) * MOST_LANES;
      PUT(squares, AT(squares) + sum[i][k] * sum[i][k]);
    }
  }
#undef PLACE
}

/* The arithmetic is in double precision, so each sum is rounded once. */
TARGET static void NAME(add_panels)(const Addition *addition) {
  const Addition a = *addition;
  const int64_t combinations = a.sum_count * a.fields;
  for (int64_t begin = 0; begin < a.length; begin += ADDED_AT_ONCE) {
    const int64_t end = MIN(begin + ADDED_AT_ONCE, a.length);
#define SUMS(n, fields) \
  case 2 * n + fields: \
    a.is_single ? NAME(add_to_sums)(&a, i, begin, end, n, 1, fields) \
                : NAME(add_to_sums)(&a, i, begin, end, n, 0, fields); \
    break;
    for (int64_t i = 0; i < combinations; i += SUMS_AT_ONCE)
      switch (2 * MIN(combinations - i, SUMS_AT_ONCE) + a.fields) {
        SUMS(1, 1) SUMS(2, 1) SUMS(3, 1) SUMS(4, 1) SUMS(5, 1) SUMS(6, 1)
        SUMS(2, 2) SUMS(4, 2) SUMS(6, 2)
      }
#undef SUMS
  }
}
