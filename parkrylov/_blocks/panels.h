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

/* Takes these rows of a step's x, or their velocities, apart into its stash's active panels. */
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

TARGET static void NAME(add_panels)(const Addition *a) {
  if (a->is_rough) SINGLE(add_to_all)(a, 0);
  else if (a->is_single) NAME(add_to_all)(a, 1);
  else NAME(add_to_all)(a, 0);
}
