/* Several steps of a recurrence with known coefficients, in one passage through memory. */

/* Adds y and x to some targets. With the last one it sets y = shift x + before y. */
TARGET static void NAME(sum_up)(const Recurrence *r, const Step *step, int64_t first, int64_t rows,
                                int64_t from, int64_t to) {
  const int64_t here = first * r->width, end = rows * r->width, tile = TILE * r->width;
  const int64_t length = r->active == r->width ? end : r->active, jump = MAX(length, r->width);
  const double *x = step->x + here, shift = step->shift, before = step->before;
  double *y = step->y + here;
#define ALONG(k) \
  for (int64_t line = 0; line < end; line += jump) \
    for (int64_t k = line; k < line + length; k += LANES)
  for (int64_t i = from; i < to; i++) {
    const double earlier = step->weights[2 * i], later = step->weights[2 * i + 1];
    double *target = r->targets[i] + here;
    if (i + 1 < r->target_count) ALONG(k) {
      FETCH(target + tile + k, 1);
      PUT(target + k, AT(target + k) + earlier * AT(y + k) + later * AT(x + k));
    }
    else ALONG(k) {
      const V old = AT(y + k), now = AT(x + k);
      PUT(target + k, AT(target + k) + earlier * old + later * now);
      PUT(y + k, shift * now + before * old);
    }
  }
#undef ALONG
}

TARGET INLINE void NAME(add_chunk_squares)(double *sums, const double *rows, int64_t width,
                                           int64_t count, const double *metrics, int n) {
  V sum[8];
  EACH(k, n) sum[k] = AT(sums + k * LANES);
  for (int64_t i = 0; i < count; i++, rows += width)
    EACH(k, n) sum[k] += metrics[i] * AT(rows + k * LANES) * AT(rows + k * LANES);
  EACH(k, n) PUT(sums + k * LANES, sum[k]);
}

/* sums += the squares of these rows, lane by lane */
TARGET static void NAME(add_squares)(const Recurrence *r, double *sums, const double *rows,
                                     int64_t first, int64_t count) {
  const double *metrics = metrics_from(r, first);
#define CHUNK(k, n) NAME(add_chunk_squares)(sums + k, rows + k, r->width, count, metrics, n)
  IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
}

#include "like_rows.h"
#include "unlike_rows.h"

TARGET static void NAME(recur)(const Recurrence *r, const Task *tasks, int64_t count) {
  const int64_t width = r->width;
  Lookout lookout = {tasks, 0};
  memset(r->scratch, 0, 2 * (width + r->margin) * sizeof(double));
  for (const Task *task = tasks; task < tasks + count; task++) {
    if (task->step >= r->step_count) continue;
    const Step *step = r->steps + task->step;
    const int64_t first = (int64_t)task->tile * TILE, rows = MIN(TILE, r->rows - first);
    const double *soon = next_cold_tile(r, &lookout, task, tasks + count);
    soon = soon ? soon - first * width : step->y + TILE * width;
    for (int64_t i = 0; step->is_first && i < r->target_count; i++)
      memset(r->targets[i] + first * width, 0, rows * width * sizeof(double));
    if (step->weights && r->target_count > 1)
      NAME(sum_up)(r, step, first, rows, 0, r->target_count - 1);
    V squares = AT(step->squares);
    for (const Run *run = r->runs + r->run_starts[task->tile],
                   *end = r->runs + r->run_starts[task->tile + 1]; run < end; run++)
      squares += run->is_alike ? NAME(recur_run)(r, step, soon, first + run->first, run->rows)
                               : NAME(recur_rows)(r, step, soon, first + run->first, run->rows);
    if (task->step + 1 < r->step_count) PUT(step->squares, squares);
    else NAME(add_squares)(r, step->squares, step->y + first * width, first, rows);
  }
}
