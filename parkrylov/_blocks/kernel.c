/* The fused sweeps over block vectors, called from kernel.py through ctypes.
 *
 * A block vector holds all blocks of a row side by side, so one vector instruction serves
 * several blocks and each matrix entry is read once for all of them. Everything here is counted
 * in doubles; a complex number is two. Offsets are 64-bit and columns are local, so the width of
 * PETSc's indices does not matter.
 *
 * lanes.h is compiled for any CPU, for AVX2 and for AVX-512. The choice is made at run time.
 */
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* Rows that pass through all stages of a sweep together, while they are in cache. See kernel.py. */
enum { TILE = 16 };
/* The longest window whose inner products a fused tile takes. */
enum { WINDOW = 3 };
enum { ON = 1, BESIDE = 2 };
/* The most rows of a task; see wavefront.py. */
enum { TASK_ROWS = 1024 };
/* How many doubles ahead a step, a step with more work, a sum and an evaluation fetch. */
enum { STEP_LEAD = 384, SHORT_LEAD = 256, TARGET_LEAD = 256, WEIGHING_LEAD = 512 };
static const double ONES[TASK_ROWS] = {[0 ... TASK_ROWS - 1] = 1};

/* In bytes. An address and such a distance take two registers and no arithmetic. */
INLINE int64_t distance(const double *from, const double *to) {
  return (intptr_t)to - (intptr_t)from;
}

INLINE double *moved(const double *place, int64_t bytes) {
  return (double *)((intptr_t)place + bytes);
}

typedef struct {
  double *data;
  int64_t width;
} Block;

/* One A_l with its matrix of multiplication, as y[k] += weights[s][k] z[source of s and k]. */
typedef struct {
  const int32_t *kinds; /* see stencils.py */
  const int64_t *starts;
  const int32_t *offsets;
  const double *values;
  int64_t complex_values;
  int64_t slots; /* -1 for the identity, which must come first */
  int64_t width; /* of one slot */
  const double *weights;
  const int64_t *shifts;  /* if given, the source is k + shifts[s] */
  const int32_t *sources; /* otherwise it is sources[s][k] */
  const double *band;     /* the weights for the shifts -1, 0 and 1, if there are no others */
  int64_t diagonals;      /* which of these are not zero */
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
  Update update; /* of x */
  Update finish; /* of y; in a product its vectors are the window, or none */
  int64_t window_count;
  const Block *window;
  double *sums; /* |x|^2, |y|^2, then the real and imaginary part of <window[i], y> */
  int64_t term_count;
  const Term *terms;
  const int64_t *products, *updates, *needed; /* see schedule.py */
  int64_t interior;
  int64_t margin;  /* zeros on either side of a row of scratch */
  int64_t stride;  /* of a row of scratch */
  double *scratch; /* 3 TILE rows */
  int64_t stream;  /* write y past the cache */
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

/* A copy past the cache, which spares reading `out` first. It moves aligned pairs of doubles. */
INLINE void stream_bytes(char *out, const void *in, int bytes) {
#if defined(__x86_64__)
  for (int k = 0; k < bytes; k += 16)
    _mm_stream_si128((__m128i *)(out + k), _mm_loadu_si128((const __m128i *)((char *)in + k)));
#else
  memcpy(out, in, bytes);
#endif
}

#include "panel_types.h"

/* y = scale (L x + shift x + before y), where y holds the vector before x. */
typedef struct {
  double scale, shift, before;
  /* For each target, the weights of the vector before x and of x; or NULL. */
  const double *weights;
  int64_t is_first; /* the targets hold nothing yet */
  /* A row of `columns` for the squares of y, and one for those of each A_l x. But for the last
   * step, only the first row's totals over the doubles and over the singles have a meaning. */
  double *squares;
  double *x, *y;
  /* Where x is copied to, or NULL; and the squares of each of those panels. */
  const Panel *stash;
  double *stash_squares;
} Step;

/* The limits of a run; see runs.py. */
enum { RUN_ENTRIES = 8, FIELDS = 4 };

typedef struct {
  int64_t rows, width;
  int64_t active; /* the part of each row that takes part; the rest counts as 0 */
  /* From `precise` on, each double of that part holds two singles. See packing.py. */
  int64_t precise, columns; /* the width that a row would have without singles */
  int64_t is_wide;          /* see wide_rows.h; only such rows may have singles */
  const double *metric;
  int64_t term_count;
  const Term *terms;
  const Term *joint; /* if given, the runs are its own; see joint.py */
  int64_t period;
  const int64_t *run_bounds;
  const int32_t *runs_by_tile;
  int64_t step_count;
  const Step *steps;
  int64_t target_count;
  double *const *targets;
  int64_t margin; /* zeros on either side of the scratch */
  double *scratch;
  /* For twin steps, the room for a task's rows of the vector between them; otherwise NULL. */
  double *between;
  int64_t stashes_velocities; /* and no positions */
  int64_t position;           /* see second_order.py */
  double rate;
} Recurrence;

typedef float Single __attribute__((may_alias));

/* The scratch holds the sum of a row's couplings, one A_l x, and then this. */
INLINE double *singles_in_scratch(const Recurrence *r) {
  return r->scratch + 2 * (r->columns + r->margin);
}

/* A step as its rows need it. An odd one adds y and x to the last target, with these weights. */
typedef struct {
  const double *x;
  double *y, *target, *squares;
  int64_t width;
  double scale, shift, before, earlier, later;
} Visit;

INLINE Visit visit_of(const Recurrence *r, const Step *s) {
  Visit v = {s->x, s->y, NULL, s->squares, r->width, s->scale, s->shift, s->before};
  const int64_t last = r->target_count - 1;
  if (!s->weights) return v;
  v.target = r->targets[last], v.earlier = s->weights[2 * last], v.later = s->weights[2 * last + 1];
  return v;
}

/* One step, or twin steps, on some tiles that lie side by side. See wavefront.py. */
typedef struct {
  int32_t sweep, tile, tiles;
} Task;

INLINE void start_targets(const Recurrence *r, const Step *step, int64_t first, int64_t rows) {
  for (int64_t i = 0; step->is_first && i < r->target_count; i++)
    memset(r->targets[i] + first * r->width, 0, rows * r->width * sizeof(double));
}

INLINE const double *metrics_from(const Recurrence *r, int64_t row) {
  return r->metric ? r->metric + row : ONES;
}

INLINE int is_banded(const Recurrence *r, int64_t chunk) {
  const Term *constant = r->terms, *linear = r->terms + r->term_count - 1;
  return r->term_count == 2 && constant->slots < 0 && linear->band && linear->width == r->width &&
         r->active <= chunk && !constant->complex_values && !linear->complex_values;
}

INLINE int is_empty(const Term *term, int64_t row) {
  return term->starts[term->kinds[row]] == term->starts[term->kinds[row] + 1];
}

#include "twin_types.h"

static int starts_with_identity(const Sweep *s) { return s->term_count && s->terms->slots < 0; }

static int changes(const Update *update) { return update->count || update->scale != 1; }

/* A sweep as a fused tile needs it, with all that is small held by value. */
typedef struct {
  const double *earlier[WINDOW], *window[WINDOW];
  double x_scale, x_coefficients[2 * WINDOW], y_scale, y_coefficients[2 * WINDOW];
  int earlier_count, window_count, is_updated;
  const double *band; /* set if the one other term can be coupled in registers */
} Fused;

static int try_to_fuse(const Sweep *s, int64_t chunk, Fused *f) {
  const Update *update = &s->update, *finish = &s->finish;
  if (!starts_with_identity(s) || s->y.width != s->x.width) return 0;
  if (update->count > WINDOW || s->window_count > WINDOW) return 0;
  *f = (Fused){.x_scale = update->scale, .earlier_count = update->count,
               .y_scale = finish->scale, .window_count = s->window_count};
  for (int i = 0; i < update->count; i++) {
    if (update->vectors[i].width != s->x.width) return 0;
    f->earlier[i] = update->vectors[i].data;
  }
  for (int i = 0; i < s->window_count; i++) {
    if (s->window[i].width != s->x.width) return 0;
    f->window[i] = s->window[i].data;
  }
  for (int i = 0; i < update->count << s->complex_scalars; i++)
    f->x_coefficients[i] = update->coefficients[i];
  for (int i = 0; i < finish->count << s->complex_scalars; i++)
    f->y_coefficients[i] = finish->coefficients[i];
  const Term *last = s->terms + s->term_count - 1;
  const int fits = s->term_count == 2 && last->width == s->x.width && last->width <= chunk;
  f->band = fits && !s->complex_scalars ? last->band : NULL;
  return 1;
}

/* The first row of a tile, and the distance in doubles to the tile that is worth prefetching. */
typedef struct {
  int64_t row, lead;
} Place;

static Place place(const Sweep *s, const int64_t *order, int64_t i) {
  const int64_t soon = order[MIN(i + 2, (s->rows - 1) / TILE)];
  return (Place){order[i] * TILE, (soon - order[i]) * TILE * s->x.width};
}

#define LANES 2
#define NAME(name) name##_portable
#define TARGET
#define STREAM PUT
#include "lanes.h"

#if defined(__x86_64__)
#define LANES 4
#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define STREAM(address, value) _mm256_stream_pd(address, (__m256d)(value))
#include "lanes.h"

#define LANES 8
#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512vl,fma")))
#include "lanes.h"

/* The doubles in the widest vector that this CPU has. */
int parkrylov_lanes(void) {
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") ? 8 : 4;
}
#define DISPATCH(wide, name, ...) ((wide) ? name##_avx2(__VA_ARGS__) : name##_portable(__VA_ARGS__))
#else
int parkrylov_lanes(void) { return 2; }
#define DISPATCH(wide, name, ...) name##_portable(__VA_ARGS__)
#endif

#include "kinds.h"
#include "repack.h"

/* In each of these, `wide` says that the CPU has AVX2, and that 4 divides every padded width. */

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

void parkrylov_weigh(const Block *x, int64_t rows, const double *weights, int64_t count,
                     double scale, double *out, int wide) {
  DISPATCH(wide, weigh, *x, rows, weights, count, scale, out);
}

void parkrylov_weigh_panels(const Panel *panels, int64_t count, int64_t rows, const Quad *weights,
                            int parts, double scale, double *out, int wide) {
  DISPATCH(wide, weigh_panels, panels, count, rows, weights, parts, scale, out);
}

/* In these, the CPU must have so many `lanes`. Tiny singles would be subnormal, which is slow. */
#if defined(__x86_64__)
#define IN_LANES(lanes, has_singles, name, ...) \
  const unsigned int mode = _mm_getcsr(); \
  if (has_singles) _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON); \
  (lanes) == 8 ? name##_avx512(__VA_ARGS__) : DISPATCH((lanes) == 4, name, __VA_ARGS__); \
  _mm_setcsr(mode); \
  _mm_sfence()
#else
#define IN_LANES(lanes, has_singles, name, ...) name##_portable(__VA_ARGS__)
#endif

/* The lanes must divide each part of a row. */
void parkrylov_recur(const Recurrence *r, const Task *tasks, int64_t count, int lanes) {
  IN_LANES(lanes, r->precise < r->active || r->steps->stash, recur, r, tasks, count);
}

void parkrylov_add_panels(const Addition *addition, int lanes) {
  IN_LANES(lanes, addition->is_single, add_panels, addition);
}
