/* SUMMARY */
#ifndef SHIELD_H
#define SHIELD_H

#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

/* SIZES */

/* The most lags of plans that one shield_filter tries. A lower one keeps the promise, since the
 * kept plan is always there to follow, but fewer proposals pass. Define it for shield.c too. */
#ifndef SHIELD_LAG_BUDGET
#define SHIELD_LAG_BUDGET SHIELD_FILTER_LAGS
#endif

/* Bounds on the work of one call, whatever it is given. An operation is a sum, product, comparison
 * or conversion of doubles; a division or square root counts as ten. */
#define SHIELD_RESET_OPERATIONS (SHIELD_CALL_WORK + SHIELD_LAG_WORK * SHIELD_RESET_LAGS)
#define SHIELD_FILTER_OPERATIONS (SHIELD_CALL_WORK + SHIELD_LAG_WORK * (SHIELD_LAG_BUDGET))

/* On a Cortex-M4, with GCC's doubles in software, an operation and the code around it take fewer
 * instructions than this, on subnormal numbers too. Most take far fewer. */
#define SHIELD_INSTRUCTIONS_EACH 400

enum {
    SHIELD_GUARDING = 0, /* The promise stands. */
    SHIELD_UNPROVEN = 1, /* Nothing is proven: the shield does its best. */
    SHIELD_SUCCEEDED = 2 /* The task is won and nothing later is proven: it does its best. */
};

/* One lag of a plan (z, v). It is followed by u = v + F (x - z), so F z is all that is kept of z. */
struct shield_lag {
    double input[SHIELD_INPUTS];
    double anchor[SHIELD_INPUTS];
};

/* All that a shield remembers. It holds no pointers, and may be copied. Only read its fields. */
typedef struct {
    double state[SHIELD_STATES];   /* The last reading, or the observer's estimate. */
    double applied[SHIELD_INPUTS]; /* The last input. */
    long step;                     /* Since the reset. It stops at the horizon. */
    int status;
    bool has_alarmed; /* A step did not fit the model. Only a reset clears it. */
    bool has_moved;
    bool has_plan;

    int kept;       /* Which of the plans passed last. The other is for the search. */
    int last;       /* The kept plan's last lag. */
    int lag;        /* The one that it has come to. */
    int rest;       /* The resting ball that it ends in, if any. */
    int controller; /* The backup controller to try first. */
    long lags_left; /* Of this call's budget. */
    struct shield_lag plans[2][SHIELD_LONGEST + 1];
    double errors[SHIELD_ERROR_ENTRIES]; /* The model's error along the plan being checked. */

    /* With an observer: how far the model's error was below its largest, newest step first, and
     * what that takes off the tables' bound on the estimate's error. */
    double spare[SHIELD_SPARE_ENTRIES];
    double relief[SHIELD_STATES];

#if SHIELD_HAZARDS > 0
    double free_rest[SHIELD_STATES + SHIELD_INPUTS]; /* Where the kept plan ends, among hazards. */
    double centres[SHIELD_HAZARDS * SHIELD_HAZARD_AXES]; /* Of those that are present. */
    int hazards;                                         /* How many are. */
#endif
} shield_t;

#if SHIELD_HAZARDS > 0

/* As below, with the hazards' centres now: SHIELD_HAZARDS rows of SHIELD_HAZARD_AXES numbers, in any
 * order. An infinite row stands for no hazard. If one is NaN, or has come further than its speed
 * allows, the status is SHIELD_UNPROVEN until the next reset; NaN also gets the backup input. */
int shield_reset(shield_t *shield, const double *reading, const double *centres);
int shield_filter(shield_t *shield, const double *reading, const double *centres,
                  const double *proposed, double *applied);

#else

/* Starts an episode, and returns the status. Give the first shield_filter the same reading: with
 * another, it starts again from that one. */
int shield_reset(shield_t *shield, const double *reading);

/* Decides one step, and returns the status. `applied` is always finite and admissible, and must
 * be applied until the next call. It may be the same array as `proposed`.
 *
 * A proposal that is not finite gets the backup input. So does a reading that is not finite, from
 * the model's own prediction, with the status SHIELD_UNPROVEN. */
int shield_filter(shield_t *shield, const double *reading, const double *proposed, double *applied);

#endif

#ifdef __cplusplus
}
#endif

#endif
