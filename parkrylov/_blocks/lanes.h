/* All loops for one instruction set. kernel.c defines LANES, NAME, TARGET and STREAM. */

/* The doubles of a vector, and as many singles. */
typedef double NAME(Doubles) __attribute__((vector_size(8 * LANES)));
typedef float NAME(Half) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define V PART(Vector)
#define PUT(address, value) (*(PART(Unaligned) *)(address) = (value))
#define AT PART(load)
#define ZERO ((V){0})
#if defined(__clang__)
#define SHUFFLE __builtin_shufflevector
#else
typedef int64_t NAME(Lanes) __attribute__((vector_size(8 * LANES)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (NAME(Lanes)){__VA_ARGS__})
#endif
#if LANES == 2
#define WIDENED_LANES(s) ((NAME(Doubles)){(s)[0], (s)[1]})
#define TIMES_I(v) ((V){(v)[1], (v)[0]} * (V){-1, 1})
#define TOTAL(v) ((v)[0] + (v)[1])
#define PREVIOUS(before, v) SHUFFLE(before, v, 1, 2)
#define NEXT(v, after) SHUFFLE(v, after, 1, 2)
#define QUADS_IN_TURN(a, b) {a[0], a[1], b[0], b[1]}
#define PAIRS_IN_TURN(a, b) {a[0], b[0], a[1], b[1]}
#elif LANES == 8
#define WIDENED_LANES(s) ((V)_mm512_cvtps_pd(_mm256_loadu_ps(s)))
#define TIMES_I(v) \
  ((V){(v)[1], (v)[0], (v)[3], (v)[2], (v)[5], (v)[4], (v)[7], (v)[6]} * \
   (V){-1, 1, -1, 1, -1, 1, -1, 1})
#define PREVIOUS(before, v) SHUFFLE(before, v, 7, 8, 9, 10, 11, 12, 13, 14)
#define NEXT(v, after) SHUFFLE(v, after, 1, 2, 3, 4, 5, 6, 7, 8)
#define QUADS_OF(a, b) \
  SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11), SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15)
#define QUADS_IN_TURN(a, b) {QUADS_OF(a[0], b[0]), QUADS_OF(a[1], b[1])}
#define PAIRS_OF(a, b) \
  SHUFFLE(a, b, 0, 1, 8, 9, 2, 3, 10, 11), SHUFFLE(a, b, 4, 5, 12, 13, 6, 7, 14, 15)
#define PAIRS_IN_TURN(a, b) {PAIRS_OF(a[0], b[0]), PAIRS_OF(a[1], b[1])}
#else
#define WIDENED_LANES(s) ((V)_mm256_cvtps_pd(_mm_loadu_ps(s)))
#define TIMES_I(v) ((V){(v)[1], (v)[0], (v)[3], (v)[2]} * (V){-1, 1, -1, 1})
#define TOTAL(v) (((v)[0] + (v)[1]) + ((v)[2] + (v)[3]))
#define PREVIOUS(before, v) SHUFFLE(SHUFFLE(before, v, 2, 3, 4, 5), v, 1, 4, 3, 6)
#define NEXT(v, after) SHUFFLE(v, SHUFFLE(v, after, 2, 3, 4, 5), 1, 4, 3, 6)
#define QUADS_IN_TURN(a, b) {a[0], b[0], a[1], b[1]}
#define PAIRS_OF(a, b) SHUFFLE(a, b, 0, 1, 4, 5), SHUFFLE(a, b, 2, 3, 6, 7)
#define PAIRS_IN_TURN(a, b) {PAIRS_OF(a[0], b[0]), PAIRS_OF(a[1], b[1])}
#endif

#define EACH(k, n) _Pragma("GCC unroll 8") for (int k = 0; k < (n); k++)
/* v times entry i of an array of real or complex numbers. */
#define TIMES(array, i, v, is_complex) \
  ((is_complex) ? (REAL)(array)[2 * (i)] * (v) + (REAL)(array)[2 * (i) + 1] * TIMES_I(v) \
                : (REAL)(array)[i] * (v))
#define FETCH(address, n) \
  EACH(line, ((n) * LANES + 7) / 8) __builtin_prefetch((address) + 8 * line, 0, 2)

/* Runs CALL(k, n) over a row in chunks of n vectors; a constant n keeps them in registers. */
#define IN_CHUNKS(width, CALL) \
  for (int64_t k_ = 0; k_ < (width); k_ += 8 * LANES) switch (((width) - k_) / LANES) { \
    case 1: CALL(k_, 1); break; \
    case 2: CALL(k_, 2); break; \
    case 3: CALL(k_, 3); break; \
    case 4: CALL(k_, 4); break; \
    case 5: CALL(k_, 5); break; \
    case 6: CALL(k_, 6); break; \
    case 7: CALL(k_, 7); break; \
    default: CALL(k_, 8); \
    }

/* The part of a row that REAL has. Single precision is for real numbers only. */
#define IS_SINGLE (sizeof(REAL) < sizeof(double))
#define BEGIN(r) (IS_SINGLE ? (r)->precise : 0)
#define LENGTH(r) (IS_SINGLE ? (r)->active - (r)->precise : (r)->precise)
#define IS_COMPLEX(term) (!IS_SINGLE && (term)->complex_values)
#define SINGLE(name) NAME(name##_single)

#define REAL float
#define PART SINGLE
#include "part.h"
#undef REAL
#undef PART

#define REAL double
#define PART NAME
#include "part.h"
#include "couplings.h"
#include "panels.h"
#include "recurrence.h"
/* These wait for memory, so the widest vectors would only make the build longer. */
#if LANES < 8
#include "sweeps.h"
#include "weigh.h"
#endif

#undef REAL
#undef PART
#undef V
#undef AT
#undef PUT
#undef ZERO
#undef WIDENED_LANES
#undef TIMES_I
#undef TOTAL
#undef PREVIOUS
#undef NEXT
#undef QUADS_IN_TURN
#undef PAIRS_OF
#undef PAIRS_IN_TURN
#undef IN_CHUNKS
#undef LANES
#undef NAME
#undef TARGET
#undef STREAM
