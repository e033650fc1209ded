/* A step of the recurrence on a run of rows whose two terms share their offsets. See joint.py. */

/* For one field, in rows of n vectors. */
TARGET INLINE V NAME(joint_field)(const Recurrence *r, const Visit *visit, int64_t first,
                                  int64_t last, int entries, int n) {
  /* Copies, which no store can alias. */
  const Visit v = *visit;
  const Term joint = *r->joint;
  const int64_t width = r->width, period = r->period;
  const double *metrics = metrics_from(r, first);
  int64_t neighbours[RUN_ENTRIES];
  EACH(i, entries) neighbours[i] = joint.offsets[joint.starts[joint.kinds[first]] + i] * width * 8;
  V below[8], above[8];
  EACH(k, n) below[k] = AT(r->terms[1].band + k * LANES);
  EACH(k, n) above[k] = AT(r->terms[1].band + 2 * width + k * LANES);
  V squares = ZERO, z_squares[8];
  EACH(k, n) z_squares[k] = AT(v.squares + 2 * width + k * LANES);
  for (int64_t row = first; row < last; row += period) {
    const double *values = joint.values + 2 * joint.starts[joint.kinds[row]];
    const double *x = v.x + row * width, metric = metrics[row - first];
    __asm__("" : "+r"(x));
    EACH(line, (n * LANES + 7) / 8) {
      const int64_t ahead = SHORT_LEAD + 8 * line;
      __builtin_prefetch(moved(x + ahead, neighbours[entries - 1]));
      __builtin_prefetch(v.y + row * width + ahead, 1);
      if (v.target) __builtin_prefetch(v.target + row * width + ahead, 1);
    }
    V sum[8], z[8];
    NAME(begin_chunk)(sum, &v, row * width, n);
    EACH(i, entries) EACH(k, n) {
      const V neighbour = AT(moved(x + k * LANES, neighbours[i]));
      sum[k] += values[2 * i] * neighbour;
      z[k] = i ? z[k] + values[2 * i + 1] * neighbour : values[1] * neighbour;
    }
    EACH(k, n) z_squares[k] += metric * z[k] * z[k];
    EACH(k, n) NAME(add_beside)(sum, z, below[k], above[k], k, n);
    squares += metric * NAME(end_chunk)(sum, &v, row * width, n);
  }
  EACH(k, n) PUT(v.squares + 2 * width + k * LANES, z_squares[k]);
  return squares;
}

__attribute__((noinline))
TARGET static void NAME(recur_joint)(const Recurrence *r, const Visit *v, int64_t first,
                                     int64_t last, NAME(Squares) *squares) {
  if (!is_banded(r, 8 * LANES) || r->terms[1].diagonals & ON)
    return NAME(recur_any)(r, v, first, last, squares);
  for (int64_t row = first; row < MIN(first + r->period, last); row++) {
    const int64_t *starts = r->joint->starts + r->joint->kinds[row];
    const int64_t entries = starts[1] - starts[0];
#define FIELD(entries, n) NAME(joint_field)(r, v, row, last, entries, n)
#define CHUNK(k, n) \
  squares->doubles += entries == 3   ? FIELD(3, n) \
                      : entries == 5 ? FIELD(5, n) \
                      : entries == 6 ? FIELD(6, n) \
                                     : FIELD(7, n)
    IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
#undef FIELD
  }
}
