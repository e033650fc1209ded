/* Copy rows from one split into doubles and singles to another. See packing.py. */

/* Of the `blocks` in a row, the first `precise` are doubles. */
typedef struct {
  double *data;
  int64_t width, precise, blocks;
} Packed;

#define CONVERT(to, from, stop) \
  for (const int64_t end = stop; k < end; k++) (to)[k] = factor * (from)[k]

/* target = factor source, followed by zeros. It has at least as many blocks. */
void parkrylov_repack(const Packed *target, const Packed *source, int64_t rows, double factor) {
  const Packed to = *target, from = *source;
  double row[to.width] __attribute__((aligned(64)));
  memset(row, 0, sizeof row);
  /* Indexed by the block, like the doubles. */
  Single *singles = (Single *)row + to.precise;
  for (int64_t i = 0; i < rows; i++) {
    const double *old = from.data + i * from.width;
    const Single *old_singles = (const Single *)old + from.precise;
    int64_t k = 0;
    CONVERT(row, old, MIN(to.precise, from.precise));
    CONVERT(singles, old, from.precise);
    CONVERT(row, old_singles, MIN(to.precise, from.blocks));
    CONVERT(singles, old_singles, from.blocks);
    stream_bytes((char *)(to.data + i * to.width), row, sizeof row);
  }
#if defined(__x86_64__)
  _mm_sfence();
#endif
}

#undef CONVERT
