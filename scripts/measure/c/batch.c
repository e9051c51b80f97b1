/* Lets Python decide a step for many shields in one call, and times each. */

#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "shield.h"

int shield_bytes(void)
{
    return (int)sizeof(shield_t);
}

void filter_all(int count, shield_t *shields, const double *readings, const double *proposals,
                double *inputs, double *seconds)
{
    for (int row = 0; row < count; row++) {
        struct timespec began, ended;
        clock_gettime(CLOCK_MONOTONIC, &began);
        shield_filter(shields + row, readings + row * SHIELD_READINGS,
                      proposals + row * SHIELD_INPUTS, inputs + row * SHIELD_INPUTS);
        clock_gettime(CLOCK_MONOTONIC, &ended);
        seconds[row] = (double)(ended.tv_sec - began.tv_sec) + 1e-9 * (ended.tv_nsec - began.tv_nsec);
    }
}
