/* Table 1 of Cule and Duembgen (2008), with the gradient by repeating each node. */
#include <math.h>

enum { MAX_NODES = 16 };
static const double EPSILON = 1e-3;

static double recursion(const double *y, int d) {
    if (d == 0) return exp(y[0]);
    if (y[d] - y[0] >= EPSILON)
        return (recursion(y + 1, d - 1) - recursion(y, d - 1)) / (y[d] - y[0]);
    double mean = 0, z2 = 0, z3 = 0, factorial = 1;
    for (int i = 0; i <= d; i++) mean += y[i] / (d + 1);
    for (int i = 0; i <= d; i++) {
        double z = y[i] - mean;
        z2 += z * z / 2;
        z3 += z * z * z / 3;
        if (i) factorial *= i;
    }
    return exp(mean) / factorial * (1 + (z2 + z3 / (d + 3)) / ((d + 1) * (d + 2)));
}

/* Copies the first n of `sorted` to `out`, with `node` inserted in order. */
static void insert(const double *sorted, int n, double node, double *out) {
    int i = n;
    for (; i > 0 && sorted[i - 1] > node; i--) out[i] = sorted[i - 1];
    out[i] = node;
    while (i--) out[i] = sorted[i];
}

void value_and_grad(const double *y, long rows, int n, double *value, double *grad) {
    double sorted[MAX_NODES], repeated[MAX_NODES];
    for (long row = 0; row < rows; row++, y += n, grad += n) {
        for (int i = 0; i < n; i++) insert(sorted, i, y[i], sorted);
        value[row] = recursion(sorted, n - 1);
        for (int i = 0; i < n; i++) {
            insert(sorted, n, y[i], repeated);
            grad[i] = recursion(repeated, n);
        }
    }
}
