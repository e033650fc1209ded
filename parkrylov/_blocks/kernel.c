/* The fused sweeps over block vectors, called from kernel.py through ctypes.
 *
 * A block vector holds all blocks of a row side by side, so one vector instruction serves
 * several blocks and each matrix entry is read once for all of them. Everything here is counted
 * in doubles; a complex number is two. Offsets are 64-bit and columns are local, so the width of
 * PETSc's indices does not matter.
 *
 * sweeps.h is compiled twice: for any CPU, and for AVX2 with FMA. The choice is made at run time.
 */
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* Rows that pass through all stages of a sweep together, while they are in cache. */
enum { TILE = 16 };

typedef struct {
  double *data;
  int64_t width;
} Block;

/* One A_l with its matrix of multiplication, as y[k] += weights[s][k] z[source of s and k]. */
typedef struct {
  const int64_t *starts;
  const int32_t *columns;
  const double *values;
  int64_t complex_values;
  int64_t slots; /* -1 for the identity, which must come first */
  int64_t width; /* of one slot */
  const double *weights;
  const int64_t *shifts;  /* if given, the source is k + shifts[s] */
  const int32_t *sources; /* otherwise it is sources[s][k] */
} Term;

/* x = scale x + the sum of coefficients[i] vectors[i] */
typedef struct {
  double scale;
  int64_t count;
  const Block *vectors;
  const double *coefficients;
} Update;

typedef struct {
  int64_t rows;
  int64_t complex_scalars;
  const double *metric; /* the weight of each row in inner products, or NULL */
  Block x, y;
  Update update;
  int64_t window_count;
  const Block *window;
  double *sums; /* |x|^2, |y|^2, then the real and imaginary part of <window[i], y> */
  int64_t term_count;
  const Term *terms;
  const int64_t *reach;      /* for each tile, the rows of x that it needs */
  const uint8_t *needs_halo; /* for each tile */
  int64_t margin;            /* zeros on either side of a row of scratch */
  int64_t stride;            /* of a row of scratch */
  double *scratch;           /* 2 TILE rows */
  int64_t stream;            /* write y past the cache */
} Sweep;

typedef struct {
  int64_t rows;
  int64_t complex_scalars;
  int64_t count;
  const Block *basis;
  int64_t target_count;
  const Block *targets;
  const double *coefficients; /* targets by basis vectors */
  /* The last blocks are also combined at several times, into blocks by times. */
  Block tail;
  int64_t tail_first, tail_times;
  const double *tail_coefficients; /* basis vectors by parts of a scalar by tail_times */
} Combination;

#define LANES 2
#define NAME(name) name##_portable
#define TARGET
#define STREAM PUT
#include "sweeps.h"

#if defined(__x86_64__)
#define LANES 4
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define STREAM(address, value) _mm256_stream_pd(address, (__m256d)(value))
#include "sweeps.h"

int parkrylov_has_avx2(void) {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#define DISPATCH(wide, name, ...) ((wide) ? name##_avx2(__VA_ARGS__) : name##_portable(__VA_ARGS__))
#else
int parkrylov_has_avx2(void) { return 0; }
#define DISPATCH(wide, name, ...) name##_portable(__VA_ARGS__)
#endif

int parkrylov_tile(void) { return TILE; }

/* In each of these, `wide` says that the CPU has AVX2 and that 4 divides every width. */

void parkrylov_multiply(const Sweep *sweep, int halo_pass, int wide) {
  DISPATCH(wide, multiply, sweep, halo_pass);
#if defined(__x86_64__)
  _mm_sfence();
#endif
}

void parkrylov_project(const Sweep *sweep, int wide) { DISPATCH(wide, project, sweep); }

void parkrylov_pack(const Sweep *sweep, const int64_t *rows, int64_t count, double *out, int wide) {
  DISPATCH(wide, pack, sweep, rows, count, out);
}

void parkrylov_combine(const Combination *combination, int wide) {
  DISPATCH(wide, combine, combination);
}
