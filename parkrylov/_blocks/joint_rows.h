/* A step of the recurrence on a run of rows whose two terms share their offsets. See joint.py. */

/* For one field, in rows of n vectors. */
TARGET INLINE V NAME(joint_field)(const Recurrence *r, const Visit *visit, int64_t first,
                                  int64_t last, int entries, int n) {
  /* Copies, which no store can alias. */
  const Visit v = *visit;
  const Term joint = *r->joint, linear = r->terms[1];
  const int64_t width = r->width, period = r->period;
  const double *metrics = metrics_from(r, first);
  int64_t neighbours[RUN_ENTRIES];
  EACH(i, entries) neighbours[i] = joint.offsets[joint.starts[joint.kinds[first]] + i] * width * 8;
  V squares = ZERO;
  for (int64_t row = first; row < last; row += period) {
    const double *values = joint.values + 2 * joint.starts[joint.kinds[row]];
    const double *x = v.x + row * width;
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
    NAME(couple_chunk)(sum, z, &v, &linear, metrics[row - first], width, n);
    squares += metrics[row - first] * NAME(end_chunk)(sum, &v, row * width, n);
  }
  return squares;
}

__attribute__((noinline))
TARGET static void NAME(recur_joint)(const Recurrence *r, const Visit *v, int64_t first,
                                     int64_t last, NAME(Squares) *squares) {
  if (!is_banded(r, 8 * LANES)) return NAME(recur_any)(r, v, first, last, squares);
  for (int64_t row = first; row < MIN(first + r->period, last); row++) {
    const int64_t *starts = r->joint->starts + r->joint->kinds[row];
#define CHUNK(k, n) \
  squares->doubles += starts[1] - starts[0] == 3   ? NAME(joint_field)(r, v, row, last, 3, n) \
                      : starts[1] - starts[0] == 5 ? NAME(joint_field)(r, v, row, last, 5, n) \
                                                   : NAME(joint_field)(r, v, row, last, 7, n)
    IN_CHUNKS(r->active, CHUNK)
#undef CHUNK
  }
}
