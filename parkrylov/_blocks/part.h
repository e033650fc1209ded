/* The loops that exist for both parts of a row: that in double and that in single precision.
 *
 * lanes.h defines REAL and PART. Addresses and columns count doubles in either case.
 */

typedef REAL PART(Vector) __attribute__((vector_size(8 * LANES)));
typedef REAL PART(Unaligned) __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
TARGET INLINE V AT(const double *address) { return *(const PART(Unaligned) *)address; }

#include "additions.h"
#include "products.h"
#include "stencil.h"
#include "twins.h"

/* Adds y and x to n targets. Several at once keep more reads from memory under way. */
TARGET INLINE void PART(add_to_targets)(const Recurrence *r, const Step *step, int64_t first,
                                        int64_t rows, int64_t from, int n) {
  const int64_t width = r->width, begin = first * width + BEGIN(r), end = (first + rows) * width;
  const int64_t length = LENGTH(r) == width ? rows * width : LENGTH(r);
  const double *x = step->x, *y = step->y;
  double *targets[4];
  REAL weights[8];
  EACH(i, n) targets[i] = r->targets[from + i];
  EACH(i, 2 * n) weights[i] = step->weights[2 * from + i];
  for (int64_t line = begin; line < end; line += MAX(length, width))
    for (int64_t k = line; k < line + length; k += LANES) {
      const V old = AT(y + k), now = AT(x + k);
      EACH(i, n) {
        __builtin_prefetch(targets[i] + k + TARGET_LEAD, 1, 3);
        PUT(targets[i] + k, AT(targets[i] + k) + weights[2 * i] * old + weights[2 * i + 1] * now);
      }
    }
}

/* For all targets but the last, which the step itself serves. */
TARGET static void PART(sum_up)(const Recurrence *r, const Step *step, int64_t first,
                                int64_t rows) {
  for (int64_t i = 0; i + 1 < r->target_count; i += 4) switch (r->target_count - 1 - i) {
    case 1: PART(add_to_targets)(r, step, first, rows, i, 1); break;
    case 2: PART(add_to_targets)(r, step, first, rows, i, 2); break;
    case 3: PART(add_to_targets)(r, step, first, rows, i, 3); break;
    default: PART(add_to_targets)(r, step, first, rows, i, 4);
    }
}

TARGET INLINE void PART(add_chunk_squares)(double *sums, const double *rows, int64_t width,
                                           int64_t count, const double *metrics, int n) {
  V sum[8];
  EACH(k, n) sum[k] = AT(sums + k * LANES);
  for (int64_t i = 0; i < count; i++, rows += width)
    EACH(k, n) sum[k] += (REAL)metrics[i] * AT(rows + k * LANES) * AT(rows + k * LANES);
  EACH(k, n) PUT(sums + k * LANES, sum[k]);
}

/* sums += the squares of the first `length` doubles of these rows, lane by lane */
TARGET static void PART(add_squares)(const Recurrence *r, double *sums, const double *rows,
                                     int64_t length, int64_t first, int64_t count) {
  const double *metrics = metrics_from(r, first);
#define CHUNK(k, n) PART(add_chunk_squares)(sums + k, rows + k, r->width, count, metrics, n)
  IN_CHUNKS(length, CHUNK)
#undef CHUNK
}

TARGET INLINE void PART(begin_chunk)(V *sum, const Visit *v, int64_t here, int n) {
  EACH(k, n) sum[k] = (REAL)v->shift * AT(v->x + here + k * LANES);
  if (v->target) EACH(k, n) {
    const int64_t at = here + k * LANES;
    const V old = AT(v->y + at), now = AT(v->x + at);
    PUT(v->target + at, AT(v->target + at) + (REAL)v->earlier * old + (REAL)v->later * now);
    sum[k] += (REAL)v->before * old;
  }
}

TARGET INLINE V PART(end_chunk)(V *sum, const Visit *v, int64_t here, int n) {
  EACH(k, n) PUT(v->y + here + k * LANES, sum[k] *= (REAL)v->scale);
  return PART(square)(sum, n);
}

TARGET INLINE V PART(recur_chunk)(const Visit *v, const Term *constant, int64_t row,
                                  const double *coupled, int64_t k0, int n) {
  V sum[8];
  PART(begin_chunk)(sum, v, row * v->width + k0, n);
  if (coupled) EACH(k, n) sum[k] += AT(coupled + k0 + k * LANES);
  if (constant->slots < 0) {
    if (IS_COMPLEX(constant)) PART(add_row)(sum, constant, v->x + k0, v->width, row, n, 1);
    else PART(add_row)(sum, constant, v->x + k0, v->width, row, n, 0);
  }
  return PART(end_chunk)(sum, v, row * v->width + k0, n);
}

/* A step on any row, to which the other terms add `coupled` or nothing. Returns y's squares. */
TARGET INLINE V PART(recur_row)(const Recurrence *r, const Visit *v, const Term *constant,
                                int64_t row, const double *coupled) {
  const int64_t begin = BEGIN(r), length = LENGTH(r);
  V square = ZERO;
#define CHUNK(k, n) square += PART(recur_chunk)(v, constant, row, coupled, begin + k, n)
  IN_CHUNKS(length, CHUNK)
#undef CHUNK
  return (REAL)*metrics_from(r, row) * square;
}
