/* The sweep for one instruction set, whose macros kernel.c defines. V is one register. */

typedef double NAME(Register) __attribute__((vector_size(8 * LANES)));
typedef double NAME(Unaligned) __attribute__((vector_size(8 * LANES), aligned(8)));

#define V NAME(Register)
#define AT(address) (*(NAME(Unaligned) *)(address))
#define ZERO ((V){0})

#ifndef WIDENED
#define WIDENED(p) ({ V wide = ZERO; EACH(lane, LANES) wide[lane] = (p)[lane]; wide; })
#define NARROW(p, v) ({ EACH(lane, LANES) (p)[lane] = (v)[lane]; })
#define IN_REGISTER(v) (void)0
#else
/* Or the compiler loads it again for each use. */
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#endif

/* The register at the k-th number after `first`. */
TARGET INLINE V NAME(load)(const char *first, int64_t k, int is_float32) {
  if (is_float32) return WIDENED((const float *)first + k);
  return AT((const double *)first + k);
}

TARGET INLINE void NAME(store)(V value, char *first, int64_t k, int is_float32) {
  if (is_float32) NARROW((float *)first + k, value);
  else AT((double *)first + k) = value;
}

#include "product.h"
#include "combination.h"
#include "recurrence.h"
#include "double_step.h"

TARGET static void NAME(sweep)(const Sweep *s) {
  for (const int64_t *task = s->tasks; task < s->tasks + 3 * s->task_count; task += 3)
    for (int64_t node = task[1]; node < task[2]; node += s->tile) {
      const int64_t rows = MIN(task[2] - node, s->tile);
      if (s->is_fused) NAME(double_step)(s, s->steps + 2 * task[0], node, rows);
      else if (s->is_recurrence) NAME(recurrence_step)(s, s->steps + task[0], node, rows);
      else NAME(general_step)(s, s->steps + task[0], node, rows);
    }
}

#undef V
#undef AT
#undef ZERO
#undef LANES
#undef NAME
#undef TARGET
#undef WIDENED
#undef NARROW
#undef IN_REGISTER
