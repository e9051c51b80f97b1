/* Part of shield.c: the check of a plan against hazards. See "Hazards", in the manual of safe-envs.
 * For a task that has none, the compiler is given none of this. */

#if SHIELD_HAZARDS > 0

/* Whether a hazard may harm a state in the section, at any time up to `steps` after lag 0. */
static bool meets_hazard(const struct section *at, double steps)
{
    const double reach = HAZARD_PADDING * (HAZARD_RADIUS + steps * HAZARD_SPEED);
    bool is_harmless = HAS_HARMLESS;
    for (int axis = 0; is_harmless && axis < STATES; axis++) {
        is_harmless = harmless[LOW][axis] <= at->values[axis] - at->spread[LOW][axis] &&
                      at->values[axis] + at->spread[HIGH][axis] <= harmless[HIGH][axis];
    }
    for (int hazard = 0; !is_harmless && hazard < at->hazards; hazard++) {
        double square = 0.0;
        for (int column = 0; column < SHIELD_HAZARD_AXES; column++) {
            const int axis = hazard_axes[column];
            const double centre = at->centres[hazard * SHIELD_HAZARD_AXES + column];
            const double gap = larger(larger(at->values[axis] - at->spread[LOW][axis] - centre,
                                             centre - (at->values[axis] + at->spread[HIGH][axis])),
                                      0.0);
            square += gap * gap;
        }
        if (!(square >= reach * reach)) {
            return true;
        }
    }
    return false;
}

static bool is_equilibrium(const double point[SIZE])
{
    for (int axis = 0; axis < STATES; axis++) {
        const double next = dot(nominal[axis], point, SIZE) + nominal[axis][SIZE];
        if (!(fabs(next - point[axis]) <= rest_drift[axis])) {
            return false;
        }
    }
    return true;
}

/* For a ball about the section's point: the model's error in `usual`, and the rows' spread. */
static void fill_lasting_errors(struct section *ball, double radius, double *usual)
{
    const float (*lasting)[ROWS] = margins[SHIELD_LONGEST + 1];
    double sizes[ROWS];
    for (int row = 0; row < ROWS; row++) {
        const double away = ball->values[row] - origin[row];
        sizes[row] = larger(away + (double)lasting[HIGH][row], (double)lasting[LOW][row] - away) +
                     radius * rest_growth[row][CHANNELS];
    }
    for (int channel = 0; channel < CHANNELS; channel++) {
        usual[channel] = rest_settled[channel][ROWS] + dot(rest_settled[channel], sizes, ROWS);
    }
    for (int row = 0; row < ROWS; row++) {
        const double error =
            radius * rest_growth[row][CHANNELS] + dot(rest_growth[row], usual, CHANNELS);
        ball->spread[LOW][row] = (double)lasting[LOW][row] + error;
        ball->spread[HIGH][row] = (double)lasting[HIGH][row] + error;
    }
}

/* Whether the least ball about `point` that holds the plan keeps the task from this lag on. */
static bool may_rest_freely(const struct section *at, const double point[SIZE])
{
    const double steps_left = ENDLESS ? 2147483647.0 : (double)(HORIZON - (at->step - at->lag));
    struct section ball = *at;
    double usual[CHANNELS + 1] = {0.0};
    if (!HAS_FREE_RESTS || !is_equilibrium(point)) {
        return false;
    }
    copy(ball.point, point, SIZE);
    evaluate_rows(&ball);
    fill_lasting_errors(&ball, 0.0, usual);
    fill_lasting_errors(&ball, distance_from(at, point) + excess(at, usual), usual);
    return is_safe(&ball) && is_admissible(&ball) && (GOALS == 0 || is_in_goal(&ball)) &&
           !meets_hazard(&ball, steps_left);
}

#else

static bool meets_hazard(const struct section *at, double steps)
{
    (void)at, (void)steps;
    return false;
}

static bool may_rest_freely(const struct section *at, const double point[SIZE])
{
    (void)at, (void)point;
    return false;
}

#endif
