/* A control loop, on the nominal model, with an agent that pushes one way as hard as it can.
 *
 *     cc -std=c99 -O2 shield.c shield_example.c -lm -o example && ./example
 */

#include <stdio.h>

#include "shield.h"
#include "shield_model.h"

/* Put your own hazards' centres here. */
#if SHIELD_HAZARDS > 0
#define SENSED(reading) reading, model_centres
#else
#define SENSED(reading) reading
#endif

static double plant[SHIELD_STATES];

/* Put your own sensors here. */
static void read_sensors(double reading[SHIELD_READINGS])
{
    for (int row = 0; row < SHIELD_READINGS; row++) {
        reading[row] = model_offset[row];
        for (int axis = 0; axis < SHIELD_STATES; axis++) {
            reading[row] += model_sensor[row][axis] * plant[axis];
        }
    }
}

/* Put your own actuators here, and wait for the next step. */
static void actuate(const double input[SHIELD_INPUTS])
{
    double next[SHIELD_STATES];
    for (int row = 0; row < SHIELD_STATES; row++) {
        next[row] = model_step[row][SHIELD_STATES + SHIELD_INPUTS];
        for (int axis = 0; axis < SHIELD_STATES; axis++) {
            next[row] += model_step[row][axis] * plant[axis];
        }
        for (int axis = 0; axis < SHIELD_INPUTS; axis++) {
            next[row] += model_step[row][SHIELD_STATES + axis] * input[axis];
        }
    }
    for (int axis = 0; axis < SHIELD_STATES; axis++) {
        plant[axis] = next[axis];
    }
}

int main(void)
{
    static shield_t shield;
    double reading[SHIELD_READINGS], applied[SHIELD_INPUTS];
    const double *proposed = model_push; /* Put your own controller in the loop. */
    long steps = 0, replaced = 0;

    for (int axis = 0; axis < SHIELD_STATES; axis++) {
        plant[axis] = model_start[axis];
    }
    read_sensors(reading);
    int status = shield_reset(&shield, SENSED(reading));
    while (status == SHIELD_GUARDING && steps <= SHIELD_HORIZON) {
        bool differs = false;
        status = shield_filter(&shield, SENSED(reading), proposed, applied);
        actuate(applied);
        read_sensors(reading);
        for (int axis = 0; axis < SHIELD_INPUTS; axis++) {
            differs = differs || applied[axis] != proposed[axis];
        }
        replaced += differs;
        steps++;
    }
    printf("%s after %ld calls, with %ld inputs replaced\n",
           status == SHIELD_GUARDING ? "guarding" : status == SHIELD_SUCCEEDED ? "succeeded" : "unproven",
           steps, replaced);
    return status == SHIELD_UNPROVEN;
}
