/* A solve with M by iterative refinement. Chebyshev's iteration finds each correction in float32,
 * with twice the blocks in a register, and only the residual is formed in double. */

typedef float NAME(Floats) __attribute__((vector_size(8 * LANES), aligned(4)));
#define FLOATS(address) (*(NAME(Floats) *)(address))

TARGET INLINE V NAME(promoted)(const float *from) {
#if LANES == 2 || defined(EMULATE_AVX512)
  V v;
  EACH(lane, LANES) v[lane] = from[lane];
  return v;
#elif LANES == 4
  return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
  return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#endif
}

TARGET INLINE void NAME(demote)(float *to, V v) {
#if LANES == 2 || defined(EMULATE_AVX512)
  EACH(lane, LANES) to[lane] = v[lane];
#elif LANES == 4
  _mm_storeu_ps(to, _mm256_cvtpd_ps(v));
#else
  _mm256_storeu_ps(to, _mm512_cvtpd_ps(v));
#endif
}

/* The next iterate on n registers. It takes the place of the last but one. */
TARGET INLINE void NAME(iterate_rows)(const Refinement *s, int64_t step, int64_t node, int64_t end,
                                      int64_t k, int n) {
  const float *b = s->right_side + k, *values = s->values;
  const float *x = step == 0 ? b : (step % 2 ? s->other : s->correction) + k;
  float *y = (step % 2 ? s->correction : s->other) + k;
  const float *before = step < 2 ? b : y, *factors = s->factors + 4 * step;
  const float of_product = factors[0], of_x = factors[1], of_before = factors[2], of_b = factors[3];
  const int64_t stride = s->stride, *starts = s->matrix.starts;
  const int32_t *columns = s->matrix.columns;
  for (; node < end; node++) {
    NAME(Floats) sums[WIDEST];
    EACH(i, n) sums[i] = (NAME(Floats)){0};
    _Pragma("GCC unroll 2")
    for (int64_t entry = starts[node], last = starts[node + 1]; entry < last; entry++) {
      const float *neighbour = x + columns[entry] * stride;
      EACH(i, n) sums[i] += values[entry] * FLOATS(neighbour + 2 * i * LANES);
    }
    EACH(i, n) {
      const int64_t at = node * stride + 2 * i * LANES;
      FLOATS(y + at) = of_x * FLOATS(x + at) + of_before * FLOATS(before + at) +
                       of_b * FLOATS(b + at) + of_product * sums[i];
    }
  }
}

/* The residual loses M times the correction, if there is one, and becomes the next right side. */
TARGET INLINE void NAME(residual_rows)(const Refinement *s, int64_t node, int64_t end, int64_t k,
                                       int n) {
  const double scale = s->scale, unscale = 1 / scale, *values = s->matrix.values;
  const int64_t stride = s->stride, *starts = s->matrix.starts;
  const int32_t *columns = s->matrix.columns;
  const float *correction = s->correction + k;
  V squares[WIDEST];
  EACH(i, n) squares[i] = ZERO;
  for (; node < end; node++) {
    V sums[WIDEST];
    EACH(i, n) sums[i] = ZERO;
    for (int64_t entry = starts[node], last = s->steps ? starts[node + 1] : 0; entry < last; entry++)
      EACH(i, n)
        sums[i] += values[entry] * NAME(promoted)(correction + columns[entry] * stride + i * LANES);
    double *row = place(&s->residual, node, k);
    const double weight = s->metric ? s->metric[node] : 1;
    EACH(i, n) {
      const V residual = AT(row + i * LANES) - unscale * sums[i];
      AT(row + i * LANES) = residual;
      NAME(demote)(s->right_side + node * stride + k + i * LANES, scale * residual);
      squares[i] += weight * residual * residual;
    }
  }
  EACH(i, n) AT(s->squares + k + i * LANES) += squares[i];
}

/* Runs the statement for the columns from k on, with a constant n that divides the work evenly. */
#define IN_PARTS(width, lanes, statement) \
  for (int64_t k = 0, left; (left = ((width) - k + (lanes) - 1) / (lanes)) > 0;) { \
    const int64_t parts = (left + WIDEST - 1) / WIDEST, count = (left + parts - 1) / parts; \
    EACH(less, WIDEST) if (count == WIDEST - less) { const int n = WIDEST - less; statement; } \
    k += count * (lanes); \
  }

TARGET static void NAME(refine)(const Refinement *s) {
  for (const int64_t *task = s->tasks; task < s->tasks + 3 * s->task_count; task += 3)
    for (int64_t node = task[1]; node < task[2]; node += REFINED_ROWS) {
      const int64_t step = s->first_step + task[0], end = MIN(node + REFINED_ROWS, task[2]);
      if (step < s->steps)
        IN_PARTS(s->widths[step], 2 * LANES, NAME(iterate_rows)(s, step, node, end, k, n))
      else IN_PARTS(s->residual.width, LANES, NAME(residual_rows)(s, node, end, k, n))
    }
}

/* The solution takes the place of the residual. */
TARGET static void NAME(sum_corrections)(const Refinement *s) {
  const double unscale = 1 / s->scale;
  for (int64_t node = 0; node < s->nodes; node++)
    for (int64_t k = 0; k < s->residual.width; k += LANES) {
      V sum = ZERO;
      for (const Correction *c = s->corrections; c < s->corrections + s->correction_count; c++)
        if (k < c->width) sum += NAME(promoted)(c->data + node * s->stride + k);
      AT(place(&s->residual, node, k)) = unscale * sum;
    }
}

#undef IN_PARTS
#undef FLOATS
