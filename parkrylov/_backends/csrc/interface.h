/* The structures that Python fills. kernel.py builds its side from this very text.
 *
 * Columns count real numbers, so a complex block takes two. Indices are local to the rank.
 */
SHARED(
  /* A block vector, with all blocks of a row side by side, and a row every `stride` numbers. The
   * columns from `width` on count as zero. */
  typedef struct {
    double *data;
    int64_t stride;
    int64_t width;
  } Vector;

  /* Sparse real matrices on one CSR pattern, with the values of each entry side by side. They
   * multiply one `field` of the nodes, and are numbered from `first_term` on. */
  typedef struct {
    int64_t terms;
    int64_t first_term;
    int64_t field;
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
  } Pattern;

  /* A term's matrix G, which mixes the blocks of its product z. The k-th register of G z sums the
   * registers of z at the `offsets` from starts[k] to starts[k + 1], times their `weights`. */
  typedef struct {
    const int32_t *starts;
    const int32_t *offsets;
    const double *weights;
    int64_t is_varying;
  } Coupling;

  /* y = scale L x + the sum of coefficients[i] vectors[i], and what is measured on the way.
   * Without an x there is no product. Coefficients and inner products are complex pairs. */
  typedef struct {
    Vector x;
    Vector y;
    double scale;
    int64_t count;
    const Vector *vectors;
    const double *coefficients;
    /* In a recurrence the vectors are sources of any width, which join L x. Then y gains x_factor
     * x, and in an odd step before_factor times the x before; these have y's width. In an even step
     * `total` gains x_weight x + y_weight y. */
    double x_factor;
    double before_factor;
    Vector before;
    Vector total;
    double x_weight;
    double y_weight;
    /* If given, gains the squares in each column: of y, spread over four rows, and then in a
     * recurrence of each term's product. */
    double *squares;
    /* If given, gains a sketch of each varying term's product: by terms, buckets, and the columns
     * from `first_sketched` on. */
    double *sketches;
    /* Gains the inner product of each vector in the window with y, lane by lane. */
    int64_t window_count;
    const Vector *window;
    double *dots;
    /* If given, gains C x as outputs by columns. Outside a recurrence the step does no more. */
    double *outputs;
  } Step;

  /* Steps on the rows of this rank. A node has one row, or two: the position u of a wave, whose
   * derivative is `rate` times v, and then the velocity v, whose derivative the terms give. */
  typedef struct {
    int64_t lanes;
    int64_t is_complex;
    int64_t fields;
    double rate;
    /* The weight of each row in inner products, if given. */
    const double *metric;
    int64_t pattern_count;
    const Pattern *patterns;
    int64_t term_count;
    const Coupling *couplings;
    /* The term whose G is the identity, or `term_count` if there is none. */
    int64_t base_term;
    /* A sketch adds each node, times its `noise`, to one of `buckets` rows, or of a panel more. */
    const double *noise;
    int64_t buckets;
    int64_t first_sketched;
    /* The transpose of C, with complex pairs as its values. */
    Pattern outputs;
    Step *steps;
    int64_t is_recurrence;
    /* Whether the squares of the varying terms' products are wanted. */
    int64_t measures_products;
    /* Whether each task takes two steps, and whether the vector between them need not be stored. */
    int64_t is_fused;
    int64_t is_fleeting;
    /* No vector is wider. */
    int64_t columns;
    /* The nodes that pass through all stages of a step together, in the first cache. */
    int64_t tile;
    double *scratch;
    /* Triples of a step, the first node, and the node after the last. */
    int64_t task_count;
    const int64_t *tasks;
  } Sweep;

  /* Part of a solution in float32, whose columns from `width` on count as zero. */
  typedef struct {
    const float *data;
    int64_t width;
  } Correction;

  /* One round of a solve with M: `steps` of Chebyshev's iteration, which leave their result in
   * `correction`, and then the new residual. Tasks count their steps from `first_step`. */
  typedef struct {
    int64_t lanes;
    int64_t nodes;
    Pattern matrix;
    const float *values;
    const double *metric;
    Vector residual;
    /* Gains the squares in each column of the residual. */
    double *squares;
    /* The vectors in float32 are `scale` times too large, and have a row every `stride` numbers. */
    double scale;
    int64_t stride;
    float *right_side;
    float *correction;
    float *other;
    /* For each step, its columns and four factors. */
    int64_t steps;
    const int64_t *widths;
    const float *factors;
    int64_t first_step;
    int64_t task_count;
    const int64_t *tasks;
    /* Those of all rounds, which add up to the solution. */
    int64_t correction_count;
    const Correction *corrections;
  } Refinement;

  /* A breadth-first search of a graph, from the roots that `order` begins with. That has room for
   * one more than the nodes. */
  typedef struct {
    int64_t nodes;
    int64_t roots;
    const int64_t *starts;
    const int32_t *columns;
    int32_t *order;
    int32_t *levels;
  } Search;

  /* The rows of a CSR matrix in another `order`, with new `numbers` for their distinct columns. */
  typedef struct {
    int64_t rows;
    int64_t is_complex;
    const int32_t *order;
    const int32_t *numbers;
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
    int32_t *new_columns;
    double *new_values;
  } Permutation;
)
