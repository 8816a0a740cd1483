/* Join each node with the free neighbour that it is tied to most strongly, unless that tie is weak beside its
 * others. Number the resulting groups in `group`. */
void pair(int64_t nodes, const int32_t *indptr, const int32_t *indices, const double *strength, int32_t *group)
{
    int32_t count = 0;
    for (int64_t i = 0; i < nodes; i++) group[i] = -1;
    for (int64_t i = 0; i < nodes; i++) {
        if (group[i] >= 0) continue;
        int32_t best = -1;
        double strongest = 0, free = 0;
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) {
            if (strength[k] > strongest) strongest = strength[k];
            /* The margin keeps rounding from deciding between equals. */
            if (group[indices[k]] < 0 && strength[k] > 1.001 * free) free = strength[k], best = indices[k];
        }
        if (free > 0.247 * strongest) group[best] = count;
        group[i] = count++;
    }
}
