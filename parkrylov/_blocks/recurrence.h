/* Several steps of a recurrence with known coefficients, in one passage through memory. */

/* Of a task's part of y, in any lanes. */
typedef struct {
  V doubles;
  SINGLE(Vector) singles;
} NAME(Squares);

#include "like_rows.h"
#include "unlike_rows.h"
#include "joint_rows.h"
#include "wide_rows.h"
#include "twin_rows.h"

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
    if (start < stop && r->joint) NAME(recur_joint)(r, v, start, stop, squares);
    else if (start < stop && r->is_wide) NAME(recur_wide)(r, v, start, stop, squares);
    else if (start < stop) NAME(recur_narrow)(r, v, start, stop, squares);
    row = stop;
  }
}

/* All that an odd step adds to the targets, but for the last one's part. */
TARGET INLINE void NAME(add_to_others)(const Recurrence *r, const Step *step, int64_t first,
                                       int64_t rows) {
  NAME(sum_up)(r, step, first, rows);
  if (r->precise < r->active) SINGLE(sum_up)(r, step, first, rows);
}

TARGET INLINE void NAME(enter_squares)(const Recurrence *r, const Step *step, int is_last,
                                       int64_t first, int64_t rows, NAME(Squares) squares) {
  if (is_last) return NAME(add_block_squares)(r, step, first, rows);
  PUT(step->squares, AT(step->squares) + squares.doubles);
  if (r->precise < r->active)
    EACH(k, 2 * LANES) step->squares[r->precise + k] += squares.singles[k];
}

TARGET INLINE void NAME(one_step)(const Recurrence *r, int64_t j, int64_t first, int64_t rows) {
  const Step *step = r->steps + j;
  start_targets(r, step, first, rows);
  if (step->weights) NAME(add_to_others)(r, step, first, rows);
  const Visit visit = visit_of(r, step);
  NAME(Squares) squares = {ZERO};
  NAME(recur_stretch)(r, &visit, first, first + rows, &squares);
  if (step->stash) NAME(stash)(r, step, first, rows);
  NAME(enter_squares)(r, step, j + 1 == r->step_count, first, rows, squares);
}

TARGET INLINE void NAME(two_steps)(const Recurrence *r, int64_t j, int64_t first, int64_t rows) {
  Step steps[2] = {r->steps[j], r->steps[j + 1]};
  steps[0].y = steps[1].x = r->between - first * r->width;
  start_targets(r, steps + 1, first, rows);
  NAME(TwinTask) task;
  task.twins = twins_of(r, steps);
  NAME(twin_stretch)(r, &task, first, first + rows);
  EACH(i, 2) {
    if (steps->stash) NAME(stash)(r, steps + i, first, rows);
    const NAME(Squares) squares = {task.squares[i], task.single_squares[i]};
    NAME(enter_squares)(r, steps + i, j + i + 1 == r->step_count, first, rows, squares);
  }
  /* As a step of its own would, the second finds the vector before its x in its y. */
  steps[1].y = steps[0].x;
  NAME(add_to_others)(r, steps + 1, first, rows);
}

TARGET static void NAME(recur)(const Recurrence *r, const Task *tasks, int64_t count) {
  memset(r->scratch, 0, 2 * (r->columns + r->margin) * sizeof(double));
  for (const Task *task = tasks; task < tasks + count; task++) {
    const int64_t j = r->between ? 2 * task->sweep : task->sweep;
    if (j >= r->step_count) continue;
    const int64_t first = (int64_t)task->tile * TILE;
    const int64_t rows = MIN(task->tiles * TILE, r->rows - first);
    r->between ? NAME(two_steps)(r, j, first, rows) : NAME(one_step)(r, j, first, rows);
  }
}
