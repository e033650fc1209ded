/* The sweeps of an Arnoldi step, and the combination of its basis. */

/* ---- Linear combinations ---- */

/* out = scale out + a combination of `count` vectors of one width. A scale of 0 overwrites. */
TARGET INLINE void NAME(add_group)(double *out, int64_t stride, double scale, const Block *in,
                                   const double *c, int count, int complex_scalars, int64_t first,
                                   int64_t rows) {
  int64_t width = in[0].width, length = width;
  const double *q[4];
  double re[4], im[4];
  for (int i = 0; i < count; i++) {
    q[i] = in[i].data + first * width;
    re[i] = c[i << complex_scalars];
    im[i] = complex_scalars ? c[2 * i + 1] : 0;
  }
  if (width == stride) length *= rows, rows = 1;
  for (int64_t r = 0; r < rows; r++, out += stride) {
    for (int64_t k = 0; k < length; k += LANES) {
      V sum = scale == 0 ? ZERO : scale * AT(out + k), turned = ZERO;
      for (int i = 0; i < count; i++) {
        V value = AT(q[i] + r * width + k);
        FETCH(q[i] + r * width + k + TILE * width, 1);
        sum += re[i] * value;
        if (complex_scalars) turned += im[i] * value;
      }
      PUT(out + k, complex_scalars ? sum + TIMES_I(turned) : sum);
    }
    if (scale != 1)
      for (int64_t k = length; k < stride; k += LANES)
        PUT(out + k, scale == 0 ? ZERO : scale * AT(out + k));
  }
}

/* Applies an update to `out`, which stands for the rows from `first` on. */
TARGET static void NAME(update_rows)(double *out, int64_t stride, const Update *update,
                                     int complex_scalars, int64_t first, int64_t rows) {
  double scale = update->scale;
  for (int64_t i = 0, count; i < update->count; i += count, scale = 1) {
    const Block *in = update->vectors + i;
    const double *c = update->coefficients + (i << complex_scalars);
    for (count = 1; count < MIN(4, update->count - i) && in[count].width == in->width;) count++;
#define GROUP(n) \
  case n: \
    if (complex_scalars) NAME(add_group)(out, stride, scale, in, c, n, 1, first, rows); \
    else NAME(add_group)(out, stride, scale, in, c, n, 0, first, rows); \
    break;
    switch (count) { GROUP(1) GROUP(2) GROUP(3) GROUP(4) }
#undef GROUP
  }
  if (scale != 1)
    for (int64_t k = 0; k < rows * stride; k += LANES) PUT(out + k, scale * AT(out + k));
}

/* ---- Inner products ---- */

TARGET INLINE V NAME(dot_chunk)(const double *a, int64_t a_stride, const double *b,
                                int64_t b_stride, const double *metric, int64_t rows, int n,
                                int turn) {
  V total = ZERO;
  for (int64_t r = 0; r < rows; r++, a += a_stride, b += b_stride) {
    V sum = ZERO;
    for (int k = 0; k < n; k++) {
      V left = AT(a + k * LANES);
      sum += (turn ? TIMES_I(left) : left) * AT(b + k * LANES);
    }
    total += metric ? metric[r] * sum : sum;
  }
  return total;
}

/* The real part of <a, b> over some rows, or with `turn` its imaginary part. */
TARGET static double NAME(dot)(Block a, Block b, const double *metric, int64_t rows, int turn) {
  V total = ZERO;
#define CHUNK(k, n) \
  total += turn ? NAME(dot_chunk)(a.data + k, a.width, b.data + k, b.width, metric, rows, n, 1) \
                : NAME(dot_chunk)(a.data + k, a.width, b.data + k, b.width, metric, rows, n, 0)
  IN_CHUNKS(MIN(a.width, b.width), CHUNK)
#undef CHUNK
  return TOTAL(total);
}

TARGET static void NAME(add_sums)(const Sweep *s, Block y, int64_t first, int64_t rows) {
  const double *metric = s->metric ? s->metric + first : NULL;
  s->sums[1] += NAME(dot)(y, y, metric, rows, 0);
  for (int64_t i = 0; i < s->window_count; i++) {
    Block q = {s->window[i].data + first * s->window[i].width, s->window[i].width};
    for (int part = 0; part <= s->complex_scalars; part++)
      s->sums[2 + 2 * i + part] += NAME(dot)(q, y, metric, rows, part);
  }
}

/* ---- The product ---- */

/* All stages for one row after another, so that arithmetic hides the wait for memory.
 *
 * This is the usual step, with a short window and vectors of one width. It does the columns from
 * `k0` on of one tile, and updates those of another. */
TARGET INLINE void NAME(fused_chunk)(const Sweep *s, const Fused *f, const double *coupled,
                                     Place product, Place update, int64_t k0, int n,
                                     int complex_scalars) {
  /* Copies, which no store can alias. */
  const Fused local = *f;
  const Term constant = s->terms[0], linear = s->terms[s->term_count - 1];
  const int64_t width = s->x.width;
  const int complex_values = complex_scalars && constant.complex_values, stream = s->stream;
  const double *update_metric = s->metric ? s->metric + update.row : ONES;
  const double *metric = s->metric ? s->metric + product.row : ONES;
  double *x = s->x.data, *y = s->y.data;
  V sum[8], x_squared = ZERO, y_squared = ZERO, dots[2 * WINDOW] = {ZERO};
  int64_t here = product.row * width + k0, there = update.row * width + k0;

  for (int r = 0; r < TILE; r++, here += width, there += width) {
    FETCH(x + there + update.lead, n);
    if (local.is_updated) {
      EACH(k, n) sum[k] = local.x_scale * AT(x + there + k * LANES);
      EACH(i, WINDOW) {
        if (i == local.earlier_count) break;
        const double *q = local.earlier[i] + there;
        FETCH(q + update.lead, n);
        EACH(k, n) sum[k] += TIMES(local.x_coefficients, i, AT(q + k * LANES), complex_scalars);
      }
      EACH(k, n) PUT(x + there + k * LANES, sum[k]);
      x_squared += update_metric[r] * NAME(square)(sum, n);
    }

    const int64_t row = product.row + r;
    if (coupled) EACH(k, n) sum[k] = AT(coupled + r * width + k0 + k * LANES);
    else EACH(k, n) sum[k] = ZERO;
    if (!complex_scalars && local.band && !is_empty(&linear, row)) {
      V z[8];
      EACH(k, n) z[k] = ZERO;
      NAME(add_row)(z, &linear, x, width, row, n, 0);
      NAME(add_banded)(sum, z, &linear, width, n);
    }
    NAME(add_row)(sum, &constant, x + k0, width, row, n, complex_values);
    EACH(k, n) sum[k] *= local.y_scale;
    EACH(i, WINDOW) {
      if (i == local.window_count) break;
      const double *q = local.window[i] + here;
      if (i + 1 < local.window_count) FETCH(q + product.lead, n); /* the last is x, which is at hand */
      EACH(k, n) sum[k] += TIMES(local.y_coefficients, i, AT(q + k * LANES), complex_scalars);
    }
    if (stream) EACH(k, n) STREAM(y + here + k * LANES, sum[k]);
    else EACH(k, n) PUT(y + here + k * LANES, sum[k]);

    y_squared += metric[r] * NAME(square)(sum, n);
    EACH(i, WINDOW) {
      if (i == local.window_count) break;
      const double *q = local.window[i] + here;
      V real = AT(q) * sum[0], imaginary = ZERO;
      EACH(k, n - 1) real += AT(q + (k + 1) * LANES) * sum[k + 1];
      dots[2 * i] += metric[r] * real;
      if (!complex_scalars) continue;
      EACH(k, n) imaginary += TIMES_I(AT(q + k * LANES)) * sum[k];
      dots[2 * i + 1] += metric[r] * imaginary;
    }
  }
  s->sums[0] += TOTAL(x_squared);
  s->sums[1] += TOTAL(y_squared);
  EACH(i, 2 * WINDOW) {
    if (i < 2 * local.window_count && (complex_scalars || i % 2 == 0))
      s->sums[2 + i] += TOTAL(dots[i]);
  }
}

TARGET static void NAME(fused_tile)(const Sweep *s, const Fused *f, const double *coupled,
                                    Place product, Place update) {
#define CHUNK(k, n) \
  s->complex_scalars ? NAME(fused_chunk)(s, f, coupled, product, update, k, n, 1) \
                     : NAME(fused_chunk)(s, f, coupled, product, update, k, n, 0)
  IN_CHUNKS(s->x.width, CHUNK)
#undef CHUNK
}

/* Puts the terms other than the identity's into the scratch; returns 0 if the tile has none. */
TARGET static int NAME(couple_tile)(const Sweep *s, int64_t first, int64_t rows) {
  const Block y = {s->scratch, s->y.width};
  double *z = s->scratch + TILE * s->stride + s->margin;
  int is_coupled = 0;
  for (int64_t i = starts_with_identity(s); i < s->term_count; i++) {
    const Term *term = s->terms + i;
    int64_t empty_rows = 0;
    while (empty_rows < rows && is_empty(term, first + empty_rows)) empty_rows++;
    if (empty_rows == rows) continue;
    if (!is_coupled++) memset(y.data, 0, rows * y.width * sizeof(double));
    NAME(sparse_rows)(z, s->x.width, s->stride, term, s->x, first, rows);
    NAME(couple_rows)(y, y.width, z, s->stride, term, first, rows);
  }
  return is_coupled;
}

/* The product and the inner products stage by stage, for vectors of any widths. */
TARGET static void NAME(staged_tile)(const Sweep *s, int64_t first, int64_t rows) {
  const Block y = {s->scratch, s->y.width};
  if (!NAME(couple_tile)(s, first, rows)) memset(y.data, 0, rows * y.width * sizeof(double));
  if (starts_with_identity(s)) {
    double *product = s->scratch + 2 * TILE * s->stride;
    NAME(sparse_rows)(product, s->x.width, s->x.width, s->terms, s->x, first, rows);
    const Update add = {1, 1, &(Block){product, s->x.width}, (double[]){1}};
    NAME(update_rows)(y.data, y.width, &add, 0, 0, rows);
  }
  NAME(update_rows)(y.data, y.width, &s->finish, s->complex_scalars, first, rows);
  NAME(add_sums)(s, y, first, rows);
  memcpy(s->y.data + first * y.width, y.data, rows * y.width * sizeof(double));
}

TARGET static void NAME(update_tile)(const Sweep *s, int64_t tile) {
  const int64_t first = tile * TILE, rows = MIN(TILE, s->rows - first);
  const Block x = {s->x.data + first * s->x.width, s->x.width};
  if (!changes(&s->update)) {
    for (int64_t k = 0; k < rows * x.width; k += 8) FETCH(x.data + k, 1);
    return;
  }
  NAME(update_rows)(x.data, x.width, &s->update, s->complex_scalars, first, rows);
  s->sums[0] += NAME(dot)(x, x, s->metric ? s->metric + first : NULL, rows, 0);
}

/* Updates x, sets y = L x, finishes y and adds up the inner products, tile by tile.
 *
 * The update of x runs just far enough ahead of the product. The first pass updates all of x and
 * multiplies the tiles that need no halo; the halo pass multiplies the rest. */
TARGET static void NAME(multiply)(const Sweep *s, int halo_pass) {
  const int64_t tiles = (s->rows + TILE - 1) / TILE;
  Fused fused;
  const int is_fused = try_to_fuse(s, 8 * LANES, &fused);
  int64_t updated = halo_pass ? tiles : 0;
  memset(s->scratch + TILE * s->stride, 0, TILE * s->stride * sizeof(double));

  for (int64_t i = halo_pass ? s->interior : 0; i < (halo_pass ? tiles : s->interior); i++) {
    const int64_t first = s->products[i] * TILE, rows = MIN(TILE, s->rows - first);
    while (updated < s->needed[i]) NAME(update_tile)(s, s->updates[updated++]);
    if (!is_fused || rows < TILE) {
      NAME(staged_tile)(s, first, rows);
      continue;
    }
    const Place product = place(s, s->products, i);
    const int has_next = updated < tiles && s->updates[updated] < s->rows / TILE;
    const int is_coupled = !fused.band && NAME(couple_tile)(s, first, rows);
    fused.is_updated = has_next && changes(&s->update);
    NAME(fused_tile)(s, &fused, is_coupled ? s->scratch : NULL, product,
                     has_next ? place(s, s->updates, updated++) : product);
  }
  while (updated < tiles) NAME(update_tile)(s, s->updates[updated++]);
}

/* ---- The other sweeps ---- */

/* Finishes y and takes its inner products anew: one pass of Gram-Schmidt. */
TARGET static void NAME(project)(const Sweep *s) {
  for (int64_t first = 0; first < s->rows; first += TILE) {
    const int64_t rows = MIN(TILE, s->rows - first);
    const Block y = {s->y.data + first * s->y.width, s->y.width};
    NAME(update_rows)(y.data, y.width, &s->finish, s->complex_scalars, first, rows);
    NAME(add_sums)(s, y, first, rows);
  }
}

/* Some rows of x as they will be after the update, so that the halo can leave first. */
TARGET static void NAME(pack)(const Sweep *s, const int64_t *rows, int64_t count, double *out) {
  const int64_t width = s->x.width;
  for (int64_t i = 0, run; i < count; i += run, out += run * width) {
    for (run = 1; run < MIN(TILE, count - i) && rows[i + run] == rows[i] + run;) run++;
    memcpy(out, s->x.data + rows[i] * width, run * width * sizeof(double));
    NAME(update_rows)(out, width, &s->update, s->complex_scalars, rows[i], run);
  }
}

/* One vector of times of the tail, for n blocks of a row, or for one block of n rows. */
TARGET INLINE void NAME(tail_chunk)(const Combination *c, int64_t row, int64_t block, int64_t time,
                                    int n, int by_rows) {
  const int64_t parts = 1 + c->complex_scalars, lane = c->tail_first + block * parts;
  V sum[8];
  EACH(k, n) sum[k] = ZERO;
  for (int64_t j = c->count - 1; j >= 0 && lane < c->basis[j].width; j--) {
    const int64_t room = c->basis[j].width - lane;
    const double *q = c->basis[j].data + row * c->basis[j].width + lane;
    for (int64_t part = 0; part < parts; part++) {
      const V y = AT(c->tail_coefficients + (j * parts + part) * c->tail_times + time);
      if (by_rows) EACH(k, n) sum[k] += q[k * c->basis[j].width + part] * y;
      else if (n * parts <= room) EACH(k, n) sum[k] += q[k * parts + part] * y;
      else EACH(k, n) sum[k] += (k * parts < room ? q[k * parts + part] : 0) * y;
    }
  }
  double *out = c->tail.data + row * c->tail.width + block * c->tail_times + time;
  EACH(k, n) PUT(out + k * (by_rows ? c->tail.width : c->tail_times), sum[k]);
}

TARGET static void NAME(tail_tile)(const Combination *c, int64_t first, int64_t rows) {
  const int64_t blocks = c->tail.width / c->tail_times;
  for (int64_t time = 0; time < c->tail_times; time += LANES) {
    int64_t row = first;
    for (; blocks < 8 && row + 8 <= first + rows; row += 8)
      for (int64_t block = 0; block < blocks; block++) NAME(tail_chunk)(c, row, block, time, 8, 1);
    for (; row < first + rows; row++) {
#define CHUNK(k, n) NAME(tail_chunk)(c, row, (k) / LANES, time, n, 0)
      IN_CHUNKS(blocks * LANES, CHUNK)
#undef CHUNK
    }
  }
}

/* A tile of n targets at once, from real vectors of their own width. */
TARGET INLINE void NAME(combine_tile)(const Combination *c, int64_t first, int64_t target, int n) {
  const int64_t count = c->count, length = TILE * c->basis->width, start = first * c->basis->width;
  const double *coefficients = c->coefficients + target * count;
  for (int64_t at = start; at < start + length; at += 2 * LANES) {
    V sum[6][2];
    EACH(i, n) sum[i][0] = sum[i][1] = ZERO;
    for (int64_t j = 0; j < count; j++) {
      const double *q = c->basis[j].data + at;
      FETCH(q + 80, 2);
      EACH(i, n) EACH(k, 2) sum[i][k] += coefficients[i * count + j] * AT(q + k * LANES);
    }
    EACH(i, n) EACH(k, 2) PUT(c->targets[target + i].data + at + k * LANES, sum[i][k]);
  }
}

/* All combinations in one reading of the basis, whose widths must not decrease. */
TARGET static void NAME(combine)(const Combination *c) {
  int is_uniform = !c->complex_scalars && c->target_count > 1;
  for (int64_t i = 0; i < c->target_count; i++)
    is_uniform &= c->targets[i].width == c->basis->width;
  for (int64_t first = 0; first < c->rows; first += TILE) {
    const int64_t rows = MIN(TILE, c->rows - first);
    int64_t i = 0;
    while (is_uniform && rows == TILE && i < c->target_count) {
      const int n = MIN(c->target_count - i, 6);
#define TARGETS(n) case n: NAME(combine_tile)(c, first, i, n); break;
      switch (n) { TARGETS(1) TARGETS(2) TARGETS(3) TARGETS(4) TARGETS(5) TARGETS(6) }
#undef TARGETS
      i += n;
    }
    for (; i < c->target_count; i++) {
      const Block target = c->targets[i];
      const Update sum = {0, c->count, c->basis,
                          c->coefficients + (i * c->count << c->complex_scalars)};
      NAME(update_rows)(target.data + first * target.width, target.width, &sum,
                        c->complex_scalars, first, rows);
    }
    if (c->tail.width) NAME(tail_tile)(c, first, rows);
  }
}
