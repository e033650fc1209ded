/* The compiled back end: one sweep over the rows of block vectors, and a graph search.
 *
 * A block vector holds all blocks of a row side by side. So one vector instruction serves several
 * blocks, and each matrix entry is read once for all of them. lanes.h is compiled for any CPU, for
 * AVX2 and for AVX-512, and the choice is made at run time.
 */
#include <stdint.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define SHARED(...) \
  __VA_ARGS__ const char *parkrylov_interface(void) { return #__VA_ARGS__; }
#include "interface.h"

#define INLINE static inline __attribute__((always_inline))
/* Kept out of its caller, so that its addresses stay in registers. */
#define APART static __attribute__((noinline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define EACH(k, n) _Pragma("GCC unroll 8") for (int k = 0; k < (n); k++)
/* Runs the statement for the columns from k on, n registers at a time, with a constant n. So sums
 * over the rows stay in registers, and a row needs no loop of its own. */
#define IN_CHUNKS(width, statement) \
  for (int64_t k = 0; k < (width); k += CHUNK * LANES) { \
    if ((width) - k >= CHUNK * LANES) { const int n = CHUNK; statement; } \
    else if ((width) - k == 2 * LANES) { const int n = 2; statement; } \
    else { const int n = 1; statement; } \
  }

/* The rows of a panel; and the copies of a sum of squares, so that no row waits for another. */
enum { PANEL = 8, COPIES = 4 };
/* In registers. */
enum { CHUNK = 3, WIDEST = 6 };
/* Of a solve with M, the rows that are taken through all columns together. */
enum { REFINED_ROWS = 64 };
/* In doubles. */
enum { CACHE_LINE = 8, MOST_LANES = 8 };
/* How many nodes ahead the vectors are prefetched. */
enum { LEAD = 8 };

INLINE double *place(const Vector *v, int64_t row, int64_t column) {
  return v->data + row * v->stride + column;
}

INLINE int has_entries(const Pattern *pattern, int64_t first, int64_t rows) {
  return pattern->starts[first] < pattern->starts[first + rows];
}

/* The scratch holds two tiles of each term's product, for the halves of a fused double step, and
 * as many for a spare term. Then come a tile of positions, and one of the vector between the
 * halves. A coupling may read a register's length past either end of a row. */
INLINE int64_t scratch_stride(const Sweep *s) { return s->columns + MOST_LANES; }

INLINE double *product_of(const Sweep *s, int64_t term, int64_t half) {
  return s->scratch + MOST_LANES + (2 * term + half) * s->tile * scratch_stride(s);
}

INLINE Vector in_scratch(const Sweep *s, double *tile) {
  return (Vector){tile, scratch_stride(s), s->columns};
}

int64_t parkrylov_scratch_length(const Sweep *s) {
  return MOST_LANES + (2 * s->term_count + 6) * s->tile * scratch_stride(s);
}

#define LANES 2
#define NAME(name) name##_portable
#define TARGET
#include "lanes.h"

#if defined(__x86_64__)
#define LANES 4
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "lanes.h"

#define LANES 8
#define NAME(name) name##_avx512
#ifdef EMULATE_AVX512 /* so that tests reach its logic on any CPU */
#define TARGET
#else
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#endif
#include "lanes.h"

/* The doubles in the widest register that this CPU has. */
int64_t parkrylov_lanes(void) {
#ifdef EMULATE_AVX512
  return 8;
#endif
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 8 : 4;
}

#define IN_ITS_LANES(name, s) \
  (s->lanes == 8 ? name##_avx512(s) : s->lanes == 4 ? name##_avx2(s) : name##_portable(s))

/* Numbers below the normal range of float32 are slow, and too small to matter. */
void parkrylov_refine(const Refinement *s) {
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
  IN_ITS_LANES(refine, s);
  _mm_setcsr(mode);
}
#else
int64_t parkrylov_lanes(void) { return 2; }

#define IN_ITS_LANES(name, s) name##_portable(s)

void parkrylov_refine(const Refinement *s) { refine_portable(s); }
#endif

/* The CPU must have the job's lanes, and they must divide the widths of all vectors. */
void parkrylov_sweep(const Sweep *s) { IN_ITS_LANES(sweep, s); }

void parkrylov_sum_corrections(const Refinement *s) { IN_ITS_LANES(sum_corrections, s); }

#include "graph.h"
