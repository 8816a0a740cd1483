/* The reactions of one place in one zone, as equation.c calls them. production.c has the functions. */

typedef struct Term {
    int (*produce)(const struct Term *, const double *c, double *f, int64_t derivatives, double *apart, int64_t stride);
    void (*defect)(const struct Term *, const double *c, const double *update, const double *mass, double step,
                   double *error);
    void (*chop)(const struct Term *, const double *from, double *to);
    double (*hidden)(const struct Term *, const double *const *states, double older, const double *mass, double step,
                     const double *allowed);
    int64_t instant; /* whether its reactions are held at rest, which takes a stiff zone */
    int64_t zone, nodes;
    int64_t first_partial, first_rate; /* its rows among the rates of a stiff zone */
    const int64_t *row, *start;        /* each of its species in the problem, and where its nodes start in a vector */
    const double *weights;
    const void *constants;
    double *const *jacobian;
    void *status;
    const double *state; /* in a sensitivity's equation: the concentrations, and the derivatives of the constants */
    const void *slopes;
} Term;
