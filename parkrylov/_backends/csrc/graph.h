/* Renumbering. A user's numbering may be random, so that no branch on it can be predicted. */

/* Longer rows are left unsorted. */
enum { LONGEST_SORTED = 256 };

/* Fills in the order of the visits and each node's level. A further component starts a level.
 * Returns whether an entry leads back by more than one level. */
int parkrylov_search(const Search *s) {
  int32_t *order = s->order, *levels = s->levels;
  const int32_t *columns = s->columns;
  int64_t found = s->roots, unseen = 0;
  int has_leapt = 0;
  memset(levels, -1, s->nodes * sizeof(int32_t));
  for (int64_t i = 0; i < found; i++) levels[order[i]] = 0;
  for (int64_t i = 0; i < s->nodes; i++) {
    if (i == found) {
      while (levels[unseen] >= 0) unseen++;
      levels[unseen] = i ? levels[order[i - 1]] + 1 : 0;
      order[found++] = unseen;
    }
    if (i + 4 * LEAD < found) __builtin_prefetch(s->starts + order[i + 4 * LEAD]);
    if (i + 2 * LEAD < found)
      EACH(line, 2) __builtin_prefetch(columns + s->starts[order[i + 2 * LEAD] + line]);
    const int32_t node = order[i];
    /* Without a sign, a node that has not been seen has the highest level of all. */
    const uint32_t next = levels[node] + 1;
    uint32_t lowest = next;
    for (int64_t entry = s->starts[node], end = s->starts[node + 1]; entry < end; entry++) {
      const int32_t neighbour = columns[entry];
      const uint32_t level = levels[neighbour];
      order[found] = neighbour, found += level >> 31;
      levels[neighbour] = MIN(level, next), lowest = MIN(level, lowest);
    }
    has_leapt |= lowest + 2 < next;
  }
  return has_leapt;
}

/* An entry's place in its row is the number of smaller columns, which registers count at once. */
void parkrylov_permute(const Permutation *p) {
  typedef int32_t Four __attribute__((vector_size(16)));
  const int64_t width = 1 + p->is_complex;
  int32_t *columns = p->new_columns;
  double *values = p->new_values;
  for (int64_t i = 0; i < p->rows; i++) {
    if (i + 2 * LEAD < p->rows) __builtin_prefetch(p->starts + p->order[i + 2 * LEAD]);
    if (i + LEAD < p->rows) {
      const int64_t *later = p->starts + p->order[i + LEAD];
      EACH(end, 2) __builtin_prefetch(p->columns + later[end]);
      EACH(k, 3) __builtin_prefetch(p->values + width * later[0] + k * CACHE_LINE);
    }
    const int64_t first = p->starts[p->order[i]], length = p->starts[p->order[i] + 1] - first;
    const double *old = p->values + width * first;
    for (int64_t k = 0; k < length; k++) columns[k] = p->numbers[p->columns[first + k]];
    if (length > LONGEST_SORTED) {
      memcpy(values, old, width * length * sizeof(double));
    } else {
      union { Four fours[LONGEST_SORTED / 4]; int32_t each[LONGEST_SORTED]; } keys, places;
      if (length) keys.fours[(length - 1) / 4] = (Four){0};
      for (int64_t k = 0; k < length; k++) keys.each[k] = columns[k];
      for (int64_t k = 0; 4 * k < length; k++) {
        Four smaller = {0};
        for (int64_t j = 0; j < length; j++) smaller -= keys.fours[k] > keys.each[j];
        places.fours[k] = smaller;
      }
      for (int64_t k = 0; k < length; k++) {
        const int64_t to = places.each[k];
        columns[to] = keys.each[k], values[width * to] = old[width * k];
        if (p->is_complex) values[2 * to + 1] = old[2 * k + 1];
      }
    }
    columns += length, values += width * length;
  }
}
