/* What panels.h needs in every instruction set. */

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef float SingleQuad __attribute__((vector_size(16), aligned(4), may_alias));

/* Element by element, which GCC turns into one instruction, unlike its own conversion. */
#define WIDENED(s) ((Quad){(s)[0], (s)[1], (s)[2], (s)[3]})
#define QUAD_TOTAL(q) (((q)[0] + (q)[1]) + ((q)[2] + (q)[3]))

/* These sums fit in registers, and so many entries of all vectors in the first cache. */
enum { SUMS_AT_ONCE = 6, ADDED_AT_ONCE = 128 };
/* How many bytes ahead a panel is fetched. */
enum { PANEL_LEAD = 512 };
enum { MOST_LANES = 8 };
/* Rows that are stashed together. They fill whole cache lines, and a tile has a whole number. */
enum { STASHED_AT_ONCE = TILE / 2 };

typedef struct {
  char *data;
  int64_t is_single;
} Panel;

/* Combinations of `count` panels, each of `length` entries, are added to several others.
 * With two fields, a sum is twice as long, and takes its rows from two combinations in turn. */
typedef struct {
  int64_t length, is_single, fields;
  int64_t is_rough; /* singles are summed as singles, and the weights and squares are such too */
  int64_t count, stride; /* in bytes */
  const char *vectors;
  int64_t sum_count;
  char *const *sums;
  const int64_t *is_fresh; /* such a sum holds nothing yet */
  const void *weights;     /* sums by fields by vectors */
  double *squares;         /* of the sums that are singles, as sums by MOST_LANES */
} Addition;
