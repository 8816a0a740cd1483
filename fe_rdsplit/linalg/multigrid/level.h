/* One level of the matrix W = B - N + C, as level.py lays it out, on vectors in the order of layout.py. */

typedef struct {
    int64_t packed;        /* where it starts in a packed vector, or -1 if it does not move */
    const int32_t *parent; /* for each slot, that of its aggregate, or -1, which is a spare one */
    Matrix matrix;
} Species;

/* A species in a zone: its number, its first slot there, its place in the order of elimination, and
 * its diagonal entry. */
typedef struct {
    int64_t species, slot, place, diagonal;
} Member;

/* Operations of elimination.py */
typedef struct {
    int64_t count;
    const int32_t (*table)[3];
} Program;

typedef struct {
    int64_t nodes, count, entries;
    double *block;          /* for each entry, a row of nodal values */
    const Member *members;  /* `count` of them: first the `retained` ones, by their matrices */
    const int32_t *parent;  /* for each node, the place of its aggregate in the same zone, or -1 */
    int64_t own;            /* nodes, without the padding */
    int64_t retained;
    Program factor, solve, among_retained, to_condensed;
    const int64_t *entry;        /* the number of each entry by two places, or -1 */
    int64_t reaction_count, partial_count;
    const double *stoichiometry; /* by place and reaction */
    const int32_t (*partial)[2]; /* the reaction and the place of each derivative of a rate */
    int64_t instant_count;       /* the first reactions, which are held at rest */
    const uint8_t *mixed;        /* by place, whether a species is well mixed */
    int64_t always_stiff;        /* whether it has any of either */
    /* If it is `stiff`, the reactions are in `rates` and not in the blocks or the residual: a row of nodal values for
     * each derivative, and then for each rate. See stiff.c. */
    int64_t stiff;
    double *rates, *inverse;
} Zone;

/* A part of C: how the transport of one `species` changes with the values of a `source`. It is `diagonal` at each node,
 * less `inward` along each edge, which are in rows with these `bounds` and lead to these `columns`. */
typedef struct Coupling {
    int64_t species, source;
    const int32_t *bounds, *columns;
    const double *inward, *diagonal;
    const struct Coupling *next;
} Coupling;

/* A coupling that is too strong to leave to the Krylov method, so that B and N have it: the drift of a `species` in a
 * potential that is solved for. The columns of its matrix are the slots of that `source`. */
typedef struct {
    int64_t species, source;
    Matrix matrix;
} Cross;

/* Values that are added to some entries of the blocks, times a factor. */
typedef struct Addition {
    int64_t count;
    double *const *entries;
    const double *values, *factor;
    const struct Addition *next;
} Addition;

typedef struct Level {
    const Layout *layout;
    int64_t zone_count;
    const Species *species;
    Zone *zones;
    const double *factor; /* of each species' matrix */
    double *u, *x;
    float *single_u, *single_x; /* x and its change in single precision, in units of each species' scale */
    int64_t packed;             /* the length of a packed vector */
    const Addition *additions;
    int64_t cleared_count;
    double *const *cleared; /* the entries in the rows and columns of Dirichlet values */
    const struct Level *coarse;
    const Coupling *couplings;
    double *coupled; /* room for -C x, if there are any */
    int64_t cross_count;
    const Cross *crosses;
} Level;

/* Complete some sums over the aggregates of the next level, which may span the ranks. */
static PetscErrorCode total_below(const Level *level, double *sums, int64_t count)
{
    return level->coarse->layout->halo || !count ? PETSC_SUCCESS : sum_over_ranks(level->layout, sums, count);
}

static inline const Member *member_of(const Zone *z, int64_t species)
{
    for (int64_t k = 0; k < z->count; k++) if (z->members[k].species == species) return z->members + k;
    return NULL;
}

#define ZONES(level, z) for (Zone *z = (level)->zones; z < (level)->zones + (level)->zone_count; z++)
#define WIDTH(z, first) (z->nodes - first < TILE ? z->nodes - first : TILE)
#define TILES(level, z, first, n) ZONES(level, z) for (int64_t first = 0, n; (n = WIDTH(z, first)) > 0; first += TILE)
#define BETWEEN(z, m, from, to) for (const Member *m = z->members + (from); m < z->members + (to); m++)
#define MEMBERS(z, m) BETWEEN(z, m, 0, z->count)
#define RETAINED(z, m) BETWEEN(z, m, 0, z->retained)
#define CONDENSED(z, m) BETWEEN(z, m, z->retained, z->count)
#define CROSSES(level, z, cross, m)                                                                           \
    for (const Cross *cross = (level)->crosses; cross < (level)->crosses + (level)->cross_count; cross++)     \
        for (const Member *m = member_of(z, cross->species); m; m = NULL)
#define BLOCK(z, row, column) (z->block + z->entry[(row) * z->count + (column)] * z->nodes) /* by two places */
#define ALONG(j) for (int j = 0; j < n; j += LANES)
#define IN(vector, m) ((vector) + level->layout->start[(m)->species] + (m)->slot + first) /* the tile's part */
#define PACKED(vector, m) ((vector) + level->species[(m)->species].packed + (m)->slot + first)
/* Go through the retained species: i counts in a whole vector, and k in a packed one. */
#define PACKED_PARTS(level, s, i, k, stride)                                                                  \
    SPECIES((level)->layout, s) if ((level)->species[s].packed >= 0)                                          \
        for (int64_t i = (level)->layout->start[s], k = (level)->species[s].packed,                           \
                     end = i + (level)->layout->length[s]; i < end; i += (stride), k += (stride))
#define DIAGONAL(z, m) (z->block + (m)->diagonal * z->nodes + first)
#define SCRATCH(r, z) double r[z->count + 1][TILE] __attribute__((aligned(64)))

