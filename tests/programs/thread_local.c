// With TLS descriptors, the first use of `calls` allocates while the arguments are still in vector registers.
__thread long calls[4096];

// The loader itself changes the first two.
double weigh(double a, double b, double c, double d, double e, double f, double g, double h) {
    return ++calls[0] * c + d + e + f + g + h;
}
