/* An even step and the next on one node of a second-order system; see second_order.py.
 *
 * The neighbours' positions after the first step are a combination of their positions u and their
 * velocities v. So K u and K v serve both steps, and the vector between them needs no memory. */

/* What each new entry takes from the others, in the first step and in the second. */
typedef struct {
  V u_u, u_v, v_v, v_Ku;
  V second_u_u, second_u_v, second_v_v, second_v_Ku, second_v_Kv, before, scale;
  V earlier, later;
} PART(Twin);

/* Of the positions and the velocities after each step, in any lanes. */
typedef struct {
  V u[2], v[2];
} PART(TwinSquares);

TARGET INLINE V PART(spread)(double value) { return (REAL)value - ZERO; }

/* For a node whose velocity has this entry on the diagonal. */
TARGET INLINE void PART(set_damping)(PART(Twin) *t, const Twins *twins, double damping) {
  t->v_v = PART(spread)(twins->first.scale * (twins->first.shift + damping));
  t->second_v_v = PART(spread)(twins->second.scale * (twins->second.shift + damping));
}

TARGET INLINE void PART(set_twin)(PART(Twin) *t, const Twins *twins, double rate) {
  const Visit *first = &twins->first, *second = &twins->second;
  t->u_u = PART(spread)(first->scale * first->shift);
  t->u_v = PART(spread)(first->scale * rate);
  t->v_Ku = PART(spread)(first->scale);
  t->second_u_u = PART(spread)(second->scale * second->shift);
  t->second_u_v = PART(spread)(second->scale * rate);
  t->second_v_Ku = PART(spread)(second->scale * first->scale * first->shift);
  t->second_v_Kv = PART(spread)(second->scale * first->scale * rate);
  t->before = PART(spread)(second->scale * second->before);
  t->scale = PART(spread)(second->scale);
  t->earlier = PART(spread)(second->earlier), t->later = PART(spread)(second->later);
}

/* For these places in x. With `coupled`, the first step has been taken, and the other terms add
 * that to the second. */
TARGET INLINE void PART(twin_steps)(const PART(Twin) *t, Distances to, const double *position,
                                    const double *velocity, V Ku, V Kv, const double *coupled,
                                    PART(TwinSquares) *squares) {
  const V u = AT(position), v = AT(velocity);
  const V u1 = t->u_u * u + t->u_v * v;
  const V v1 = coupled ? AT(moved(velocity, to.between)) : t->v_v * v + t->v_Ku * Ku;
  const V u2 = t->before * u + t->second_u_u * u1 + t->second_u_v * v1;
  V v2 = t->before * v + t->second_v_Ku * Ku + t->second_v_Kv * Kv + t->second_v_v * v1;
  if (coupled) v2 += t->scale * AT(coupled);
  double *u_sum = moved(position, to.target), *v_sum = moved(velocity, to.target);
  PUT(u_sum, AT(u_sum) + t->earlier * u + t->later * u1);
  PUT(v_sum, AT(v_sum) + t->earlier * v + t->later * v1);
  PUT(moved(position, to.y), u2), PUT(moved(velocity, to.y), v2);
  if (to.between) PUT(moved(position, to.between), u1), PUT(moved(velocity, to.between), v1);
  squares->u[0] += u1 * u1, squares->v[0] += v1 * v1;
  squares->u[1] += u2 * u2, squares->v[1] += v2 * v2;
}

TARGET INLINE void PART(add_twin_squares)(V *sums, const PART(TwinSquares) *squares,
                                          const double *metrics, int64_t position) {
  EACH(i, 2) {
    sums[i] += (REAL)metrics[position] * squares->u[i];
    sums[i] += (REAL)metrics[1 - position] * squares->v[i];
  }
}

/* A node of a run, from these places in x up to the `end` of its positions. */
TARGET INLINE PART(TwinSquares)
PART(like_twin)(const PART(Twin) *t, Distances to, const int64_t *neighbours, const V *values,
                int entries, const double *u, const double *v, const double *end) {
  PART(TwinSquares) squares = {{ZERO}};
  do {
    /* Left alone, the compiler gives each address a register of its own, and runs out of them. */
    __asm__("" : "+r"(u), "+r"(v));
    EACH(field, 2) {
      /* The farthest neighbours are the ones that have left the cache. */
      const double *ahead = (field ? v : u) + SHORT_LEAD;
      __builtin_prefetch(moved(ahead, neighbours[0]));
      EACH(i, 2) __builtin_prefetch(moved(ahead, neighbours[entries - 1 - i]));
      __builtin_prefetch(moved(ahead, to.y), 1);
      __builtin_prefetch(moved(ahead, to.target), 1);
    }
    V Ku = values[0] * AT(moved(u, neighbours[0])), Kv = values[0] * AT(moved(v, neighbours[0]));
    EACH(i, entries - 1) {
      Ku += values[i + 1] * AT(moved(u, neighbours[i + 1]));
      Kv += values[i + 1] * AT(moved(v, neighbours[i + 1]));
    }
    PART(twin_steps)(t, to, u, v, Ku, Kv, NULL, &squares);
    u += LANES, v += LANES;
  } while (u < end);
  return squares;
}

TARGET INLINE void PART(twin_chunk)(const Recurrence *r, const PART(Twin) *t, Distances to,
                                    int64_t row, const double *u, const double *v, int n,
                                    const double *coupled, PART(TwinSquares) *squares) {
  const Term *term = r->terms;
  const int64_t *starts = term->starts + term->kinds[row];
  V Ku[3], Kv[3];
  EACH(k, n) Ku[k] = Kv[k] = ZERO;
  for (int64_t entry = starts[0]; entry < starts[1]; entry++) {
    if (!term->offsets[entry]) continue;
    const double *neighbour = v + term->offsets[entry] * r->width;
    const REAL value = term->values[entry];
    EACH(k, n) {
      Ku[k] += value * AT(neighbour + k * LANES);
      Kv[k] += value * AT(neighbour + (v - u) + k * LANES);
    }
  }
  EACH(k, n) {
    const double *added = coupled ? coupled + k * LANES : NULL;
    PART(twin_steps)(t, to, u + k * LANES, v + k * LANES, Ku[k], Kv[k], added, squares);
  }
}

/* Any node, given by the row of its velocity. */
TARGET INLINE void PART(any_twin)(const Recurrence *r, const PART(Twin) *t, const double *x,
                                  Distances to, int64_t row, const double *coupled, V *sums) {
  const double *u = x + (row ^ 1) * r->width, *v = x + row * r->width;
  PART(TwinSquares) squares = {{ZERO}};
  int64_t k = BEGIN(r);
  const int64_t end = k + LENGTH(r);
#define CHUNKS(n) \
  for (; k + n * LANES <= end; k += n * LANES) \
    PART(twin_chunk)(r, t, to, row, u + k, v + k, n, coupled ? coupled + k : NULL, &squares);
  CHUNKS(3) CHUNKS(1)
#undef CHUNKS
  PART(add_twin_squares)(sums, &squares, metrics_from(r, row & -2), r->position);
}
