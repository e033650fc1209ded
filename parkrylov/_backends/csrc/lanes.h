/* The sweep for one instruction set, whose macros kernel.c defines. V is one register. */

typedef double NAME(Register) __attribute__((vector_size(8 * LANES)));
typedef double NAME(Unaligned) __attribute__((vector_size(8 * LANES), aligned(8)));

#define V NAME(Register)
#define AT(address) (*(NAME(Unaligned) *)(address))
#define ZERO ((V){0})

#if LANES == 2 || defined(EMULATE_AVX512)
#define IN_REGISTER(v) (void)0
#else
/* Or the compiler loads it again for each use. */
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#endif

#include "product.h"
#include "combination.h"
#include "recurrence.h"
#include "double_step.h"
#include "refinement.h"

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
#undef IN_REGISTER
