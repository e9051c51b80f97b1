/* Replays decisions that the Python shield made on the same tables. Run it on the target, built
 * with the firmware's own compiler and flags. It returns 0 if all of them agree.
 *
 *     cc -std=c99 -O2 shield.c shield_self_test.c -lm -o self_test && ./self_test
 *
 * The decisions were made with no limit on the search, so leave SHIELD_LAG_BUDGET as it is. */

#include <math.h>
#include <stdio.h>

#include "shield.h"
#include "shield_vectors.h"

#if SHIELD_HAZARDS > 0
#define SENSED(reading, call) reading, recorded_centres[call]
#else
#define SENSED(reading, call) reading
#endif

static shield_t shield;

static bool agrees_at(int call)
{
    double applied[SHIELD_INPUTS];
    bool agrees = !recorded_resets[call] ||
                  shield_reset(&shield, SENSED(recorded_readings[call], call)) == SHIELD_GUARDING;
    agrees &= shield_filter(&shield, SENSED(recorded_readings[call], call),
                            recorded_proposals[call], applied) == SHIELD_GUARDING;
    for (int axis = 0; axis < SHIELD_INPUTS; axis++) {
        agrees &= fabs(applied[axis] - recorded_inputs[call][axis]) <= tolerances[axis];
        /* The next reading followed the recorded input, and rounding must not pile up. */
        shield.applied[axis] = recorded_inputs[call][axis];
    }
    return agrees;
}

static bool survives_a_lost_reading(void)
{
    double reading[SHIELD_READINGS] = {(double)NAN}, applied[SHIELD_INPUTS];
    bool survives = shield_filter(&shield, SENSED(reading, 0), recorded_proposals[0], applied) ==
                    SHIELD_UNPROVEN;
    for (int axis = 0; axis < SHIELD_INPUTS; axis++) {
        survives &= fabs(applied[axis]) < HUGE_VAL;
    }
    return survives;
}

int main(void)
{
    int failed = 0;
    for (int call = 0; call < RECORDED_CALLS; call++) {
        if (!agrees_at(call) && failed++ == 0) {
            printf("call %d is the first that differs\n", call);
        }
    }
    failed += !survives_a_lost_reading();
    printf("self-test: %d of %d calls agree\n", RECORDED_CALLS + 1 - failed, RECORDED_CALLS + 1);
    return failed != 0;
}
