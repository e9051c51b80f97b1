/* Part of shield.c: the check of a plan, lag by lag. The promise rests on verdict().
 *
 * Symbols and quoted headings are those of "The funnel method", in the manual of safe-envs.
 * Comparisons are written so that NaN fails them. */

/* The loops of every lag are short, and their lengths are constants. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__OPTIMIZE_SIZE__)
#define UNROLLED _Pragma("GCC unroll 12")
#else
#define UNROLLED
#endif

enum { LOW, HIGH };
enum { NO_REST = -1, FREE_REST = -2 };
enum verdict { GO_ON, REJECT, ACCEPT, ACCEPT_AT_REST };
enum { STEPS_BETWEEN_RESTS = 4 };

/* A plan at one lag, with the funnel around it. */
struct section {
    int lag;
    long step;                     /* Of the episode, at this lag. */
    double point[SIZE];            /* [z; v] */
    double values[ROWS];           /* R [z; v] */
    double spread[2][ROWS];        /* h: how far the true value may lie below and above that. */
    double past[ROWS];             /* What whole blocks of the model's error add to h. */
    double *errors;                /* sigma: its largest size in each block, on each channel. */
    double estimate_error[STATES]; /* b: how far the estimate may be from the state at lag 0. */
    int hazards;                   /* How many there are, and their centres at lag 0. */
    const double *centres;
};

static double larger(double a, double b)
{
    return a > b ? a : b;
}

static double smaller(double a, double b)
{
    return a < b ? a : b;
}

/* NaN becomes `low`. */
static double clipped(double value, double low, double high)
{
    return smaller(larger(value, low), high);
}

static inline double dot(const double *a, const double *b, int count)
{
    double total = 0.0;
    UNROLLED
    for (int i = 0; i < count; i++) {
        total += a[i] * b[i];
    }
    return total;
}

static inline void copy(double *target, const double *source, int count)
{
    UNROLLED
    for (int i = 0; i < count; i++) {
        target[i] = source[i];
    }
}

/* The input on one axis that is applied for a command. */
static double applied_for(int axis, double command)
{
    const double within = clipped(command, limits[LOW][STATES + axis], limits[HIGH][STATES + axis]);
    double nearest = CHOICES > 0 ? choices[axis][0] : within;
    for (int i = 1; i < CHOICES; i++) {
        if (fabs(choices[axis][i] - within) < fabs(nearest - within)) {
            nearest = choices[axis][i];
        }
    }
    return nearest;
}

/* "The model": z' = N [z; v; 1]. */
static void step_nominal(double point[SIZE])
{
    double next[STATES];
    UNROLLED
    for (int axis = 0; axis < STATES; axis++) {
        next[axis] = dot(nominal[axis], point, SIZE) + nominal[axis][SIZE];
    }
    copy(point, next, STATES);
}

static void evaluate_rows(struct section *at)
{
    copy(at->values, at->point, SIZE);
    for (int row = SIZE; row < ROWS; row++) {
        at->values[row] = dot(matrix[row], at->point, SIZE);
    }
}

/* Where the block under way begins in `errors`. */
static int current_block(const struct section *at)
{
    return at->lag / BLOCK * CHANNELS;
}

/* The most that the estimate's error at lag 0 adds to a row. Row ROWS is the resting norm. */
static double from_estimate(const struct section *at, int row)
{
    double total = 0.0;
    for (int axis = 0; axis < ESTIMATED; axis++) {
        total += (double)estimate_response[at->lag][row][axis] * at->estimate_error[axis];
    }
    return total;
}

static void begin_block(struct section *at)
{
    const int now = current_block(at);
    double past[ROWS] = {0.0};
    for (int entry = 0; entry < now; entry++) {
        const float *response = error_response[PAST_ENTRIES - now + entry];
        UNROLLED
        for (int row = 0; row < ROWS; row++) {
            past[row] += (double)response[row] * at->errors[entry];
        }
    }
    copy(at->past, past, ROWS);
    for (int channel = 0; channel < CHANNELS; channel++) {
        at->errors[now + channel] = 0.0;
    }
}

/* "The check": h = m + the sum over earlier lags of |G Phi^j E| sigma. */
static void fill_error_bounds(struct section *at)
{
    if (at->lag % BLOCK == 0) {
        begin_block(at);
    }
    UNROLLED
    for (int row = 0; row < ROWS; row++) {
        double error = at->past[row];
        if (BLOCK > 1) {
            error += dot(recent_response[row], at->errors + current_block(at), CHANNELS);
        }
        if (ESTIMATED > 0) {
            error += from_estimate(at, row);
        }
        at->spread[LOW][row] = error + (double)margins[at->lag][LOW][row];
        at->spread[HIGH][row] = error + (double)margins[at->lag][HIGH][row];
    }
}

/* The least and the most that a plan's row may be, given its spread. */
static double least_for(const struct section *at, int row)
{
    return limits[LOW][row] + at->spread[LOW][row];
}

static double most_for(const struct section *at, int row)
{
    return limits[HIGH][row] - at->spread[HIGH][row];
}

static bool is_within_limits(const struct section *at, int first, int stop)
{
    for (int row = first; row < stop; row++) {
        if (!(least_for(at, row) <= at->values[row] && at->values[row] <= most_for(at, row))) {
            return false;
        }
    }
    return true;
}

static bool is_clear_of(const struct section *at, int obstacle)
{
    for (int face = first_faces[obstacle]; face < first_faces[obstacle + 1]; face++) {
        const int row = face_rows[face];
        if (face_sides[face] == HIGH ? at->values[row] - at->spread[LOW][row] >= face_limits[face]
                                     : at->values[row] + at->spread[HIGH][row] <= face_limits[face]) {
            return true;
        }
    }
    return false;
}

static bool is_safe(const struct section *at)
{
    bool safe = is_within_limits(at, 0, STATES) && is_within_limits(at, SIZE, FIRST_INPUT_FACE);
    for (int obstacle = 0; safe && obstacle < OBSTACLES; obstacle++) {
        safe = is_clear_of(at, obstacle);
    }
    return safe;
}

static bool is_admissible(const struct section *at)
{
    return is_within_limits(at, STATES, SIZE) && is_within_limits(at, FIRST_INPUT_FACE, ROWS);
}

static bool is_in_goal(const struct section *at)
{
    bool inside = false;
    for (int goal = 0; !inside && goal < GOALS; goal++) {
        inside = true;
        for (int axis = 0; inside && axis < STATES; axis++) {
            inside = at->values[axis] - at->spread[LOW][axis] >= goals[goal][LOW][axis] &&
                     at->values[axis] + at->spread[HIGH][axis] <= goals[goal][HIGH][axis];
        }
    }
    return inside;
}

/* Whether a goal that must be held at this step is held. */
static bool is_held(const struct section *at)
{
    return at->step < HOLD_FROM || is_in_goal(at);
}

/* From the plan to a point, in the resting norm. */
static double distance_from(const struct section *at, const double *point)
{
    double away[STATES], total = 0.0;
    for (int axis = 0; axis < STATES; axis++) {
        away[axis] = at->point[axis] - point[axis];
    }
    for (int row = 0; row < STATES; row++) {
        const double component = dot(norm[row], away, STATES);
        total += component * component;
    }
    return sqrt(total) + from_estimate(at, ROWS);
}

/* A ball allows for the `usual` errors of the model at every lag: what the others add. */
static double excess(const struct section *at, const double *usual)
{
    const int now = current_block(at);
    double total = 0.0;
    for (int channel = 0; channel < CHANNELS; channel++) {
        const double recent = larger(0.0, at->errors[now + channel] - usual[channel]);
        total += recent_response[ROWS][channel] * recent;
        for (int entry = channel; entry < now; entry += CHANNELS) {
            const double response = (double)error_response[PAST_ENTRIES - now + entry][ROWS];
            total += response * larger(0.0, at->errors[entry] - usual[channel]);
        }
    }
    return total;
}

/* "Resting". */
static bool is_at_rest(const struct section *at, int rest)
{
    const double room = resting_radii[rest] - distance_from(at, resting_points[rest]);
    return room >= 0.0 && room >= excess(at, resting_errors[rest]);
}

static bool is_among_hazards(const struct section *at)
{
    return SHIELD_HAZARDS > 0 && at->hazards > 0;
}

static bool is_rest_due(const struct section *at)
{
    return at->lag % STEPS_BETWEEN_RESTS == 1;
}

#include "shield_hazards.h"

/* Whether the plan passes, fails or goes on at this lag, once its error bounds are filled. It may
 * end in the resting ball `rest` or, among hazards, about `point` if that is not NULL. An input that
 * `is_given` is admissible already. */
static enum verdict verdict(struct section *at, int rest, const double *point, bool is_given)
{
    evaluate_rows(at);
    if (at->lag == 0) {
        /* The reset or the plan before vouches for this state, but the model needs its region. */
        return is_within_limits(at, 0, STATES) && (is_given || is_admissible(at)) ? GO_ON : REJECT;
    }
    if (!is_safe(at) || meets_hazard(at, (double)at->lag)) {
        return REJECT;
    }
    if (MUST_REACH && is_in_goal(at)) {
        return ACCEPT;
    }
    if (!is_held(at)) {
        return REJECT;
    }
    if (!ENDLESS && at->step >= HORIZON) {
        return MUST_REACH ? REJECT : ACCEPT;
    }
    if (is_rest_due(at) && (is_among_hazards(at) ? point != NULL && may_rest_freely(at, point)
                                                 : rest >= 0 && is_at_rest(at, rest))) {
        return ACCEPT_AT_REST;
    }
    return at->lag < SHIELD_LONGEST && is_admissible(at) ? GO_ON : REJECT;
}

/* With finitely many inputs, the last channels carry the distance from a command to its choice. */
static void record_rounding(struct section *at)
{
    for (int axis = 0; axis < INPUTS; axis++) {
        const int row = STATES + axis, entry = current_block(at) + CHANNELS - INPUTS + axis;
        const double away = fabs(at->point[row] - applied_for(axis, at->point[row])) +
                            larger(at->spread[LOW][row], at->spread[HIGH][row]);
        at->errors[entry] = larger(at->errors[entry], smaller(away, rounding[axis]));
    }
}

/* "The check": sigma = W max |R [z; v] - o +- h|, for the step from this lag. */
static void record_model_error(struct section *at)
{
    double furthest[ROWS], *errors = at->errors + current_block(at);
    UNROLLED
    for (int row = 0; row < ROWS; row++) {
        const double away = at->values[row] - origin[row];
        furthest[row] = larger(away + at->spread[HIGH][row], at->spread[LOW][row] - away);
    }
    UNROLLED
    for (int channel = 0; channel < CHANNELS; channel++) {
        errors[channel] = larger(errors[channel], dot(weights[channel], furthest, ROWS));
    }
    if (CHOICES > 0) {
        record_rounding(at);
    }
}
