/* Calls the shield with tame, wild and non-finite numbers, and checks every answer. It prints how
 * often each status came up. With COUNT, doubles become a type whose every operation is a call of
 * GCC's library, which the linker wraps, and the calls are held against the header's bounds. */

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static long long operations;

#ifdef COUNT
typedef __float128 quad;
#define COUNTED(result, name, cost)       \
    result __real_##name(quad, quad);     \
    result __wrap_##name(quad a, quad b)  \
    {                                     \
        operations += cost;               \
        return __real_##name(a, b);       \
    }
COUNTED(quad, __addtf3, 1) COUNTED(quad, __subtf3, 1) COUNTED(quad, __multf3, 1)
COUNTED(quad, __divtf3, 10) COUNTED(long, __eqtf2, 1) COUNTED(long, __netf2, 1)
COUNTED(long, __lttf2, 1) COUNTED(long, __letf2, 1) COUNTED(long, __gttf2, 1)
COUNTED(long, __getf2, 1)
quad __real___extendsftf2(float);
quad __wrap___extendsftf2(float a) { operations++; return __real___extendsftf2(a); }
static quad counted_fabs(quad a) { operations++; return __builtin_fabsq(a); }
static quad counted_sqrt(quad a) { operations += 10; return sqrt((double)a); }
static quad counted_floor(quad a) { operations += 10; return floor((double)a); }
#define fabs counted_fabs
#define sqrt counted_sqrt
#define floor counted_floor
#define double quad
#endif

#include "shield.c"
#include "shield_model.h"

#define REQUIRE(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

static double near(int row)
{
    const double share = 1.2 * rand() / RAND_MAX - 0.1;
    return limits[LOW][row] + share * (limits[HIGH][row] - limits[LOW][row]);
}

static double or_wild(double value, int one_in)
{
    const double wild[] = {NAN, INFINITY, -INFINITY, DBL_MAX, -DBL_MAX, 1e300, -1e19, 5e-324, 0.0};
    return rand() % one_in ? value : wild[rand() % 9];
}

static void require_within_work(const shield_t *shield, long budget)
{
    REQUIRE(0 <= shield->lags_left && shield->lags_left <= budget);
    REQUIRE(operations <= SHIELD_CALL_WORK + SHIELD_LAG_WORK * (budget - shield->lags_left));
}

static void require_admissible(const double *input)
{
    for (int row = STATES; row < FIRST_PROBE; row++) {
        const double value = dot(matrix[row] + STATES, input, INPUTS);
        REQUIRE(limits[LOW][row] <= value || (row >= SIZE && row < FIRST_INPUT_FACE));
        REQUIRE(value <= limits[HIGH][row] || (row >= SIZE && row < FIRST_INPUT_FACE));
    }
    for (int axis = 0; CHOICES > 0 && axis < INPUTS; axis++) {
        int matches = 0;
        for (int i = 0; i < CHOICES; i++) {
            matches += input[axis] == choices[axis][i];
        }
        REQUIRE(matches > 0);
    }
}

int main(void)
{
    /* On the heap, so that the sanitiser sees its ends. The first calls come before any reset. */
    shield_t *shield = calloc(1, sizeof *shield);
    double plant[SIZE], reading[SHIELD_READINGS], input[INPUTS];
    long statuses[3] = {0};
    long long most = 0;
    for (int call = 0; call < CALLS; call++) {
        const int episode = call / 100, step = call % 100, one_in = episode % 3 ? 40 : INT_MAX;
        for (int axis = 0; axis < STATES; axis++) {
            if (step == 0 || (episode % 3 == 2 && rand() % 4 == 0)) {
                plant[axis] = episode % 3 == 2 ? near(axis) : model_start[axis];
            }
        }
        for (int row = 0; row < SHIELD_READINGS; row++) {
            const double read = model_offset[row] + dot(model_sensor[row], plant, STATES);
            reading[row] = or_wild(read, step > 30 || episode % 3 == 2 ? one_in : INT_MAX);
        }
        for (int axis = 0; axis < INPUTS; axis++) {
            input[axis] = or_wild(step % 50 < 35 ? model_push[axis] : near(STATES + axis), 8);
        }
        if (step == 0 && episode > 0) {
            memset(shield, 0xFF, sizeof *shield);
            operations = 0;
            shield_reset(shield, reading);
            require_within_work(shield, SHIELD_RESET_LAGS);
        }
        operations = 0;
        const int status = shield_filter(shield, reading, input, input);
        most = operations > most ? operations : most;
        require_within_work(shield, SHIELD_LAG_BUDGET);
        require_admissible(input);
        REQUIRE(is_finite(shield->state, STATES) && is_finite(shield->relief, STATES));
        REQUIRE(status == SHIELD_UNPROVEN || is_finite(reading, SHIELD_READINGS));
        statuses[status]++;
        copy(plant + STATES, input, INPUTS);
        step_nominal(plant);
    }
    printf("%ld %ld %ld %lld %lld\n", statuses[0], statuses[1], statuses[2], most,
           SHIELD_FILTER_OPERATIONS);
    free(shield);
    return 0;
}
