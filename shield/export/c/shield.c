/* A predictive safety filter. An input passes if a plan that begins with it passes the check, and
 * the last plan that passed is kept to fall back on. shield.h states what that promises.
 *
 * This file and its parts, shield_check.h, shield_hazards.h and shield_search.h, are the same for
 * every plant. */

#include "shield.h"

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The check relies on NaN and on infinity: compile it without fast maths."
#endif
#if DBL_MANT_DIG < 53 || INT_MAX < 2147483647
#error "The margins allow for the rounding of 64-bit doubles, and the tables need 32-bit ints."
#endif

enum { STATES = SHIELD_STATES, INPUTS = SHIELD_INPUTS, SIZE = STATES + INPUTS };
enum { BISECTIONS = 3 };

#include "shield_tables.h"

#include "shield_check.h"
#include "shield_search.h"

static bool is_finite(const double *values, int count)
{
    for (int i = 0; i < count; i++) {
        if (!(fabs(values[i]) <= DBL_MAX)) {
            return false;
        }
    }
    return true;
}

/* ---- From readings to states ---- */

/* Keeps a state finite whatever was read, and each periodic axis within its turn. */
static void normalise(double state[STATES])
{
    for (int axis = 0; axis < STATES; axis++) {
        const double low = periods[LOW][axis], high = periods[HIGH][axis];
        double value = clipped(state[axis], -furthest_states[axis], furthest_states[axis]);
        if (value < low || value > high) {
            value = clipped(value - (high - low) * floor((value - low) / (high - low)), low, high);
        }
        state[axis] = value;
    }
}

/* Turns a prediction into an estimate: x + L (y - offset - C x), or y itself with no observer. */
static void correct_estimate(double state[STATES], const double (*by)[SHIELD_READINGS],
                             const double *reading)
{
    double innovation[SHIELD_READINGS];
    for (int row = 0; row < SHIELD_READINGS; row++) {
        innovation[row] = reading[row];
        if (ESTIMATED > 0) {
            innovation[row] -= sensor_offset[row] + dot(sensor[row], state, STATES);
        }
    }
    for (int axis = 0; axis < STATES; axis++) {
        state[axis] = ESTIMATED > 0 ? state[axis] + dot(by[axis], innovation, SHIELD_READINGS)
                                    : innovation[axis];
    }
    normalise(state);
}

static void first_estimate(double state[STATES], const double *reading)
{
    copy(state, start_centre, STATES);
    correct_estimate(state, first_gain, reading);
}

/* Moves the state on by a step. On the noise's event, and if the model is right, it ends up within
 * `surprises` of the prediction: so an alarm takes nothing from the promise. */
static void observe(shield_t *shield, const double *reading, bool is_read)
{
    double prediction[SIZE];
    copy(prediction, shield->state, STATES);
    copy(prediction + STATES, shield->applied, INPUTS);
    step_nominal(prediction);
    copy(shield->state, prediction, STATES);
    if (!is_read) {
        normalise(shield->state);
        return;
    }
    correct_estimate(shield->state, observer_gain, reading);
    for (int axis = 0; shield->status == SHIELD_GUARDING && axis < STATES; axis++) {
        if (!(fabs(shield->state[axis] - prediction[axis]) <= surprises[age_of(shield)][axis])) {
            shield->has_alarmed = true;
        }
    }
}

/* "The relief": sigma = W (|R [x; u] - o| + |R_x| b) bounds the model's error on the step that was
 * just decided, where the tables allow for its largest. */
static void record_spare_error(shield_t *shield)
{
    struct section at;
    double furthest[ROWS];
    begin_plan(&at, shield);
    copy(at.point + STATES, shield->applied, INPUTS);
    evaluate_rows(&at);
    for (int row = 0; row < ROWS; row++) {
        furthest[row] = fabs(at.values[row] - origin[row]);
        for (int axis = 0; axis < STATES; axis++) {
            furthest[row] += fabs(matrix[row][axis]) * at.estimate_error[axis];
        }
    }
    for (int entry = SHIELD_SPARE_ENTRIES - 1; entry >= CHANNELS; entry--) {
        shield->spare[entry] = shield->spare[entry - CHANNELS];
    }
    for (int channel = 0; channel < CHANNELS; channel++) {
        const double error = dot(weights[channel], furthest, ROWS);
        shield->spare[channel] = larger(largest_errors[channel] - error, 0.0);
    }
    for (int axis = 0; axis < STATES; axis++) {
        shield->relief[axis] = dot(error_memory[axis], shield->spare, SHIELD_SPARE_ENTRIES);
    }
}

/* ---- The status ---- */

enum quantifier { POSSIBLY = -1, SURELY = 1 };

/* The state as a section, whose tests then say what holds of some or of all of the states that
 * the estimate may stand for. */
static void look_at_state(struct section *at, shield_t *shield, enum quantifier how)
{
    begin_plan(at, shield);
    copy(at->estimate_error, estimate_errors[age_of(shield)], ESTIMATED);
    evaluate_rows(at);
    for (int row = 0; ESTIMATED > 0 && row < ROWS; row++) {
        at->spread[LOW][row] = at->spread[HIGH][row] = (double)how * from_estimate(at, row);
    }
}

static bool is_harmed(shield_t *shield)
{
    struct section at;
    if (SHIELD_HAZARDS == 0) {
        return false;
    }
    look_at_state(&at, shield, SURELY);
    return meets_hazard(&at, 0.0);
}

static bool has_not_failed(shield_t *shield, enum quantifier how)
{
    struct section at;
    look_at_state(&at, shield, how);
    return is_safe(&at) && !meets_hazard(&at, 0.0) &&
           (shield->status == SHIELD_SUCCEEDED || is_held(&at));
}

static bool has_reached_goal(shield_t *shield)
{
    struct section at;
    look_at_state(&at, shield, SURELY);
    return is_safe(&at) && is_in_goal(&at);
}

static int status_after_step(shield_t *shield)
{
    if (shield->status == SHIELD_UNPROVEN || shield->has_alarmed ||
        !has_not_failed(shield, POSSIBLY)) {
        return SHIELD_UNPROVEN;
    }
    if (shield->status == SHIELD_SUCCEEDED || (MUST_REACH && has_reached_goal(shield))) {
        return SHIELD_SUCCEEDED;
    }
    if (!ENDLESS && shield->step == HORIZON) {
        return MUST_REACH ? SHIELD_UNPROVEN : SHIELD_SUCCEEDED;
    }
    return SHIELD_GUARDING;
}

static void start(shield_t *shield, const double *reading)
{
    const long lags_left = shield->lags_left;
#if SHIELD_HAZARDS > 0
    memset(shield, 0, offsetof(shield_t, centres));
#else
    memset(shield, 0, sizeof *shield);
#endif
    shield->lags_left = lags_left;
    shield->status = SHIELD_GUARDING;
    if (!is_finite(reading, SHIELD_READINGS)) {
        copy(shield->state, start_centre, STATES);
        shield->status = SHIELD_UNPROVEN;
        return;
    }
    first_estimate(shield->state, reading);
    /* The certificate shows that the start box is safe, right up to its faces. */
    const bool is_covered = outside_start(nearest_start(shield->state), shield->state) == 0.0;
    if (is_harmed(shield)) {
        shield->status = SHIELD_UNPROVEN;
    } else if (MUST_REACH && has_reached_goal(shield)) {
        shield->status = SHIELD_SUCCEEDED;
    } else if (!(is_covered || has_not_failed(shield, SURELY)) || !find_plan(shield, START, NULL)) {
        shield->status = SHIELD_UNPROVEN;
    }
}

/* Whether the reset found a plan from this very reading. */
static bool has_started_from(const shield_t *shield, const double *reading)
{
    double state[STATES];
    bool is_same = shield->has_plan && is_finite(reading, SHIELD_READINGS);
    first_estimate(state, reading);
    for (int axis = 0; axis < STATES; axis++) {
        is_same = is_same && state[axis] == shield->state[axis];
    }
    return is_same;
}

/* ---- Decisions ---- */

static void make_admissible(double input[INPUTS])
{
    for (int axis = 0; axis < INPUTS; axis++) {
        input[axis] = applied_for(axis, input[axis]);
    }
    for (int row = FIRST_INPUT_FACE; row < FIRST_PROBE; row++) {
        pull_within(input, inner_input, row, limits[LOW][row], limits[HIGH][row]);
    }
}

/* Whether two inputs are so close that the margins allow for the difference. */
static bool is_same_input(const double a[INPUTS], const double b[INPUTS])
{
    for (int axis = 0; axis < INPUTS; axis++) {
        if (!(fabs(a[axis] - b[axis]) <= cast[axis])) {
            return false;
        }
    }
    return true;
}

static void follow(const struct shield_lag *aim, const double (*by)[STATES], const double *state,
                   double input[INPUTS])
{
    for (int axis = 0; axis < INPUTS; axis++) {
        input[axis] = feedback(aim, by, state, axis);
    }
    make_admissible(input);
}

/* Bisects the line from the kept plan's input, which is in `applied`, to a refused one. */
static void correct_input(shield_t *shield, const double refused[INPUTS])
{
    double fallback[INPUTS], tried[INPUTS], passes = 0.0, fails = 1.0;
    copy(fallback, shield->applied, INPUTS);
    for (int turn = 0; turn < BISECTIONS; turn++) {
        const double share = 0.5 * (passes + fails);
        interpolate(tried, fallback, refused, share, INPUTS);
        make_admissible(tried);
        /* Among finitely many inputs, one that was tried already may come up again. */
        if (is_same_input(tried, shield->applied)) {
            passes = share;
        } else if (!is_same_input(tried, refused) && find_plan(shield, CORRECTION, tried)) {
            copy(shield->applied, tried, INPUTS);
            passes = share;
        } else {
            fails = share;
        }
    }
}

/* "The promise": whatever is applied is the input of a plan that passed. */
static void decide(shield_t *shield, const double *proposed)
{
    follow(&shield->plans[shield->kept][shield->lag], gain, shield->state, shield->applied);
    if (proposed != NULL) {
        double input[INPUTS];
        copy(input, proposed, INPUTS);
        make_admissible(input);
        if (is_same_input(input, shield->applied) || find_plan(shield, PROPOSAL, input)) {
            copy(shield->applied, input, INPUTS);
        } else {
            correct_input(shield, input);
        }
    }
    if (shield->lag < shield->last) {
        shield->lag++;
    }
}

/* The last resort, which proves nothing: feedback towards the nearest rest or route. */
static void rescue(shield_t *shield)
{
    struct target target = {.gain = gain};
    if (CONTROLLERS > 0) {
        struct section at;
        begin_plan(&at, shield);
        target = roadmap_target(0, shield->state);
        move_aim(&target, &at);
    } else {
        set_lag(&target.aim, gain, operating_point);
    }
    follow(&target.aim, target.gain, shield->state, shield->applied);
}

/* With nothing proven, looks for a plan as if an episode began here. */
static void plan_afresh(shield_t *shield, bool is_read)
{
    if (!is_read && shield->has_plan && (shield->lag < shield->last || shield->rest != NO_REST)) {
        return;
    }
    /* A plan to reach a goal says nothing of what follows. */
    const bool is_over = MUST_REACH && shield->status == SHIELD_SUCCEEDED;
    shield->has_plan = !is_over && find_plan(shield, START, NULL);
    /* In an endless task a new plan rests on later noise alone, so the promise starts again. An
     * observer's error, though, is bounded only for as long as all has gone well since the reset. */
    if (ENDLESS && ESTIMATED == 0 && is_read && shield->has_plan && !shield->has_alarmed &&
        has_not_failed(shield, SURELY)) {
        shield->status = SHIELD_GUARDING;
    }
}

static int reset(shield_t *shield, const double *reading)
{
    shield->lags_left = SHIELD_RESET_LAGS;
    start(shield, reading);
    return shield->status;
}

static int filter(shield_t *shield, const double *reading, const double *proposed, double *applied)
{
    const bool is_read = is_finite(reading, SHIELD_READINGS);
    shield->lags_left = SHIELD_LAG_BUDGET;
    if (shield->has_moved) {
        observe(shield, reading, is_read);
        shield->status = is_read ? status_after_step(shield) : SHIELD_UNPROVEN;
    } else if (!is_read && shield->has_plan) {
        shield->status = SHIELD_UNPROVEN;
    } else if (!has_started_from(shield, reading)) {
        start(shield, reading);
    }
    if (shield->status != SHIELD_GUARDING) {
        plan_afresh(shield, is_read);
    }
    if (shield->has_plan) {
        decide(shield, is_read && is_finite(proposed, INPUTS) ? proposed : NULL);
    } else {
        rescue(shield);
    }
    if (HAS_RELIEF) {
        record_spare_error(shield);
    }
    shield->has_moved = true;
    if (shield->step < HORIZON) {
        shield->step++;
    }
    copy(applied, shield->applied, INPUTS);
    return shield->status;
}

#if SHIELD_HAZARDS > 0

enum { AXES = SHIELD_HAZARD_AXES };

/* Whether a centre is within `reach` of one that the shield was last given. */
static bool is_near_known(const shield_t *shield, const double *centre, double reach)
{
    for (int hazard = 0; hazard < shield->hazards; hazard++) {
        double square = 0.0;
        for (int column = 0; column < AXES; column++) {
            const double away = centre[column] - shield->centres[hazard * AXES + column];
            square += away * away;
        }
        if (square <= reach * reach) {
            return true;
        }
    }
    return false;
}

static bool has_nan(const double *centres)
{
    for (int entry = 0; entry < SHIELD_HAZARDS * AXES; entry++) {
        if (isnan(centres[entry])) {
            return true;
        }
    }
    return false;
}

static bool are_within(const shield_t *shield, const double *centres, double reach)
{
    for (const double *each = centres; each < centres + SHIELD_HAZARDS * AXES; each += AXES) {
        if (is_finite(each, AXES) && !is_near_known(shield, each, reach)) {
            return false;
        }
    }
    return true;
}

static void keep_centres(shield_t *shield, const double *centres)
{
    shield->hazards = 0;
    for (const double *each = centres; each < centres + SHIELD_HAZARDS * AXES; each += AXES) {
        if (is_finite(each, AXES)) {
            copy(shield->centres + AXES * shield->hazards++, each, AXES);
        }
    }
}

int shield_reset(shield_t *shield, const double *reading, const double *centres)
{
    keep_centres(shield, centres);
    reset(shield, reading);
    if (has_nan(centres)) {
        shield->has_plan = false;
        shield->status = SHIELD_UNPROVEN;
    }
    return shield->status;
}

int shield_filter(shield_t *shield, const double *reading, const double *centres,
                  const double *proposed, double *applied)
{
    const double no_proposal[INPUTS] = {(double)NAN};
    const bool is_lost = has_nan(centres);
    if (!is_lost) {
        if (!are_within(shield, centres, shield->has_moved ? HAZARD_SPEED : 0.0)) {
            /* Before the first step the shield can still start again, from this layout. */
            shield->has_alarmed = shield->has_moved;
            shield->has_plan = shield->has_plan && shield->has_moved;
        }
        keep_centres(shield, centres);
    }
    filter(shield, reading, is_lost ? no_proposal : proposed, applied);
    if (is_lost) {
        shield->has_alarmed = true;
        shield->status = SHIELD_UNPROVEN;
    }
    return shield->status;
}

#else

int shield_reset(shield_t *shield, const double *reading)
{
    return reset(shield, reading);
}

int shield_filter(shield_t *shield, const double *reading, const double *proposed, double *applied)
{
    return filter(shield, reading, proposed, applied);
}

#endif
