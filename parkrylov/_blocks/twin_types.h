/* What twins.h needs in every instruction set. */

/* In bytes from a place in x, which so serves as the address in all vectors. */
typedef struct {
  int64_t y, target;
  int64_t between; /* 0 if the vector between the steps is not wanted */
} Distances;

/* Both steps of a task. The first one's y and the second one's x are the vector between them. */
typedef struct {
  Visit first, second;
  Distances to;
} Twins;

enum { TWIN_ENTRIES = 7 };

/* A velocity's row. Its neighbours are in bytes from node to node. Zeros fill the rest. */
typedef struct {
  int64_t entries, neighbours[TWIN_ENTRIES];
  double damping, values[TWIN_ENTRIES];
} TwinStencil;

INLINE double diagonal_of(const Term *term, int64_t row) {
  const int64_t *starts = term->starts + term->kinds[row];
  double sum = 0;
  for (int64_t entry = starts[0]; entry < starts[1]; entry++)
    if (!term->offsets[entry]) sum += term->values[entry];
  return sum;
}

INLINE int is_coupled(const Recurrence *r, int64_t row) {
  for (int64_t i = 1; i < r->term_count; i++)
    if (!is_empty(r->terms + i, row)) return 1;
  return 0;
}

/* Returns 0 if the row has too many entries. */
INLINE int fill_twin_stencil(TwinStencil *s, const Recurrence *r, int64_t row) {
  const Term *term = r->terms;
  const int64_t *starts = term->starts + term->kinds[row];
  *s = (TwinStencil){.damping = diagonal_of(term, row)};
  for (int64_t entry = starts[0]; entry < starts[1]; entry++) {
    if (!term->offsets[entry]) continue;
    if (s->entries == TWIN_ENTRIES) return 0;
    s->neighbours[s->entries] = (term->offsets[entry] + 1 - 2 * r->position) * r->width * 8;
    s->values[s->entries++] = term->values[entry];
  }
  return 1;
}

INLINE Twins twins_of(const Recurrence *r, const Step *steps) {
  const Visit first = visit_of(r, steps), second = visit_of(r, steps + 1);
  const int keeps = steps->stash || r->target_count > 1;
  const Distances to = {distance(first.x, second.y), distance(first.x, second.target),
                        keeps ? distance(first.x, first.y) : 0};
  return (Twins){first, second, to};
}
