/* Sort the rows of a matrix into kinds, which have the same offsets and bits. See stencils.py. */

typedef struct {
  const int64_t *starts;
  const int32_t *offsets;
  const uint64_t *bits;
  int64_t words; /* of one value */
} Rows;

INLINE uint64_t mixed(uint64_t hash, uint64_t word) {
  hash = (hash ^ word) * 0x9E3779B97F4A7C15u;
  return hash ^ hash >> 32;
}

INLINE uint64_t hash_of(const Rows *m, int64_t row) {
  uint64_t hash = 0;
  for (int64_t i = m->starts[row]; i < m->starts[row + 1]; i++) {
    hash = mixed(hash, (uint32_t)m->offsets[i]);
    for (int64_t k = i * m->words; k < (i + 1) * m->words; k++) hash = mixed(hash, m->bits[k]);
  }
  return mixed(hash, 0);
}

INLINE int are_alike(const Rows *m, int64_t row, int64_t other) {
  const int64_t i = m->starts[row], j = m->starts[other], count = m->starts[row + 1] - i;
  return count == m->starts[other + 1] - j &&
         !memcmp(m->offsets + i, m->offsets + j, count * sizeof(int32_t)) &&
         !memcmp(m->bits + i * m->words, m->bits + j * m->words, count * m->words * 8);
}

/* Numbers the kinds in the order of their first rows, and returns how many there are, or gives up
 * at `most`. `table` holds -1 in each of its 2 `most` places. */
int64_t parkrylov_classify(const Rows *matrix, int64_t rows, int64_t most, int32_t *table,
                           int32_t *kinds, int32_t *firsts) {
  int64_t count = 0;
  for (int64_t row = 0; row < rows && count < most; row++) {
    uint64_t place = hash_of(matrix, row) % (2 * most);
    while (table[place] >= 0 && !are_alike(matrix, row, firsts[table[place]]))
      place = (place + 1) % (2 * most);
    if (table[place] < 0) firsts[count] = row, table[place] = count++;
    kinds[row] = table[place];
  }
  return count;
}
