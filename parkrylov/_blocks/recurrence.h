/* Several steps of a recurrence with known coefficients, in one passage through memory. */

/* Of a task's part of y, in any lanes. */
typedef struct {
  V doubles;
  SINGLE(Vector) singles;
} NAME(Squares);

#include "like_rows.h"
#include "unlike_rows.h"
#include "wide_rows.h"

/* Squares in single precision are summed over one task only. */
TARGET static void NAME(add_block_squares)(const Recurrence *r, const Step *step, int64_t first,
                                           int64_t rows) {
  const int64_t precise = r->precise, packed = r->active - precise;
  const double *y = step->y + first * r->width;
  NAME(add_squares)(r, step->squares, y, precise, first, rows);
  if (!packed) return;
  double *sums = memset(singles_in_scratch(r), 0, packed * sizeof(double));
  SINGLE(add_squares)(r, sums, y + precise, packed, first, rows);
  for (int64_t k = 0; k < 2 * packed; k++) step->squares[precise + k] += ((Single *)sums)[k];
}

/* The runs among these rows, and the rows between them. */
TARGET INLINE void NAME(recur_stretch)(const Recurrence *r, const Visit *v, int64_t row,
                                       int64_t last, NAME(Squares) *squares) {
  for (const int64_t *run = r->run_bounds + 2 * r->runs_by_tile[row / TILE]; row < last; run += 2) {
    const int64_t start = MIN(MAX(run[0], row), last), stop = MIN(run[1], last);
    /* Wide rows push these out of the cache, and the CPU cannot foresee the next use. */
    for (int64_t i = 0; i < r->term_count; i++) __builtin_prefetch(r->terms[i].kinds + stop);
    if (row < start) NAME(recur_rows)(r, v, row, start, squares);
    if (start < stop && r->is_wide) NAME(recur_wide)(r, v, start, stop, squares);
    else if (start < stop) NAME(recur_narrow)(r, v, start, stop, squares);
    row = stop;
  }
}

TARGET static void NAME(recur)(const Recurrence *r, const Task *tasks, int64_t count) {
  const int64_t width = r->width;
  const int has_singles = r->precise < r->active;
  memset(r->scratch, 0, 2 * (r->columns + r->margin) * sizeof(double));
  for (const Task *task = tasks; task < tasks + count; task++) {
    if (task->step >= r->step_count) continue;
    const Step *step = r->steps + task->step;
    const int64_t first = (int64_t)task->tile * TILE;
    const int64_t rows = MIN(task->tiles * TILE, r->rows - first);
    for (int64_t i = 0; step->is_first && i < r->target_count; i++)
      memset(r->targets[i] + first * width, 0, rows * width * sizeof(double));
    if (step->weights) NAME(sum_up)(r, step, first, rows);
    if (step->weights && has_singles) SINGLE(sum_up)(r, step, first, rows);
    const Visit visit = visit_of(r, step);
    NAME(Squares) squares = {AT(step->squares)};
    NAME(recur_stretch)(r, &visit, first, first + rows, &squares);
    if (step->stash) NAME(stash)(r, step, first, rows);
    if (task->step + 1 == r->step_count) {
      NAME(add_block_squares)(r, step, first, rows);
      continue;
    }
    PUT(step->squares, squares.doubles);
    if (has_singles) EACH(k, 2 * LANES) step->squares[r->precise + k] += squares.singles[k];
  }
}
