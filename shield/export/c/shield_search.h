/* Part of shield.c: "Finding plans", by steering the nominal model. Every plan must still pass
 * verdict(), so a poor search costs freedom and not safety. */

enum { TRACKING = -1, NO_NODE = -1 };

/* A plan that has come this near to a standstill, and still may not rest there, is given up. */
#define SETTLED 0.05

/* Why a plan is wanted: there is none, for the agent's input, or for an input in its place. */
enum purpose { START, PROPOSAL, CORRECTION };

/* The roadmap, under a backup controller; or, if that is TRACKING, a plan to track. */
struct target {
    int controller;
    const double (*gain)[STATES];
    const struct shield_lag *reference;
    int last; /* The reference's last lag. */
    int rest;
    int node; /* The aim lies a share `along` the way from this node to the next. */
    double along;
    struct shield_lag aim;
    double point[SIZE]; /* Among hazards: the equilibrium that is aimed at, or tracked to. */
};

/* [z; v] in the form that a gain follows. */
static void set_lag(struct shield_lag *lag, const double (*by)[STATES], const double point[SIZE])
{
    for (int axis = 0; axis < INPUTS; axis++) {
        lag->input[axis] = point[STATES + axis];
        lag->anchor[axis] = dot(by[axis], point, STATES);
    }
}

/* u = v + F (x - z), on one axis. */
static double feedback(const struct shield_lag *aim, const double (*by)[STATES],
                       const double *state, int axis)
{
    return aim->input[axis] + (dot(by[axis], state, STATES) - aim->anchor[axis]);
}

/* Moves an input towards `inner`, so that only `share` of the way between them is left. */
static void pull(double input[INPUTS], const double inner[INPUTS], double share)
{
    for (int axis = 0; axis < INPUTS; axis++) {
        input[axis] = inner[axis] + share * (input[axis] - inner[axis]);
    }
}

/* Pulls an input towards `inner` until a face's row is just between `low` and `high`. */
static void pull_within(double input[INPUTS], const double inner[INPUTS], int row, double low,
                        double high)
{
    const double value = dot(matrix[row] + STATES, input, INPUTS);
    const double at_inner = dot(matrix[row] + STATES, inner, INPUTS);
    const double edge = clipped(value, low, high);
    if (edge != value && fabs(edge - at_inner) < 1e6 * fabs(value - at_inner)) {
        pull(input, inner, 0.999999 * (edge - at_inner) / (value - at_inner));
    }
}

/* The plan's input: feedback about the aim, within what its spread leaves of the inputs. */
static void steer(struct section *at, const struct target *target)
{
    double *input = at->point + STATES;
    for (int axis = 0; axis < INPUTS; axis++) {
        input[axis] = clipped(feedback(&target->aim, target->gain, at->point, axis),
                              least_for(at, STATES + axis), most_for(at, STATES + axis));
    }
    for (int row = FIRST_INPUT_FACE; row < FIRST_PROBE; row++) {
        pull_within(input, target->aim.input, row, least_for(at, row), most_for(at, row));
    }
    /* While the funnel is thin, a plan made of choices keeps it so. */
    for (int axis = 0; CHOICES > 0 && target->controller != TRACKING && axis < INPUTS; axis++) {
        if (at->spread[HIGH][STATES + axis] < snaps[target->controller] * rounding[axis]) {
            input[axis] = applied_for(axis, input[axis]);
        }
    }
}

/* A state's place on the roadmap. */
static void locate(int controller, const double *state, double place[DIMENSIONS])
{
    for (int axis = 0; axis < DIMENSIONS; axis++) {
        const double *locator = locators[controller][axis];
        place[axis] = dot(locator, state, STATES) + locator[STATES];
    }
}

static double squared_distance(const double *a, const double *b)
{
    double total = 0.0;
    for (int axis = 0; axis < DIMENSIONS; axis++) {
        total += (a[axis] - b[axis]) * (a[axis] - b[axis]);
    }
    return total;
}

/* The nearest node or, on a route, the one in whose free space the state is deepest. */
static int entry_node(int controller, const double *state)
{
    double place[DIMENSIONS], least = HUGE_VAL;
    int nearest = 0;
    locate(controller, state, place);
    for (int node = 0; node < NODES; node++) {
        double apart = squared_distance(places[node], place);
        if (following[node] != NO_NODE) {
            apart -= 0.25 * clearance[node] * clearance[node];
        }
        if (apart < least) {
            nearest = node;
            least = apart;
        }
    }
    return nearest;
}

static void interpolate(double *point, const double *from, const double *to, double share, int size)
{
    for (int axis = 0; axis < size; axis++) {
        point[axis] = from[axis] + share * (to[axis] - from[axis]);
    }
}

/* How much further along its route the aim must be, to lead the plan by enough. */
static double way_to_go(const struct target *target, const double *state)
{
    const int node = target->node, ahead = following[node];
    const double *lead = leads[target->controller];
    const double wanted = lead[0] * smaller(clearance[node], clearance[ahead]);
    double place[DIMENSIONS], aim[DIMENSIONS];
    locate(target->controller, state, place);
    interpolate(aim, places[node], places[ahead], target->along, DIMENSIONS);
    return clipped(wanted, lead[1], lead[2]) - sqrt(squared_distance(aim, place));
}

/* Routes have no circles, so one plan passes each node at most once. */
static void move_along(struct target *target, double way)
{
    while (way > 0.0 && following[target->node] != NO_NODE) {
        const int ahead = following[target->node];
        const double length = sqrt(squared_distance(places[ahead], places[target->node]));
        if (way < (1.0 - target->along) * length) {
            target->along += way / length;
            return;
        }
        way -= (1.0 - target->along) * length;
        target->node = ahead;
        target->along = 0.0;
    }
}

/* Among hazards a controller stops where it can, unless it must make for a goal. */
static bool stops(const struct target *target, const struct section *at)
{
    return is_among_hazards(at) && GOALS == 0 && target->controller != TRACKING;
}

static void move_aim(struct target *target, const struct section *at)
{
    double *point = target->point;
    if (target->controller == TRACKING) {
        target->aim = target->reference[at->lag < target->last ? at->lag : target->last];
    } else if (stops(target, at)) {
        double place[DIMENSIONS];
        locate(target->controller, at->point, place);
        for (int axis = 0; axis < SIZE; axis++) {
            point[axis] = dot(equilibria[axis], place, DIMENSIONS) + equilibria[axis][DIMENSIONS];
        }
        set_lag(&target->aim, target->gain, point);
    } else if (following[target->node] != NO_NODE) {
        move_along(target, way_to_go(target, at->point));
        const int node = target->node, ahead = following[node] == NO_NODE ? node : following[node];
        interpolate(point, resting_points[node], resting_points[ahead], target->along, SIZE);
        set_lag(&target->aim, target->gain, point);
    }
}

static struct target roadmap_target(int controller, const double *state)
{
    struct target target = {.controller = controller, .gain = controller_gains[controller]};
    target.node = entry_node(controller, state);
    target.rest = route_ends[target.node];
    copy(target.point, resting_points[target.node], SIZE);
    set_lag(&target.aim, target.gain, target.point);
    return target;
}

/* What is left of the kept plan. */
static struct target kept_target(const shield_t *shield)
{
    return (struct target){.controller = TRACKING,
                           .gain = gain,
                           .reference = shield->plans[shield->kept] + shield->lag,
                           .last = shield->last - shield->lag,
                           .rest = shield->rest};
}

/* How far a state is outside one of the boxes that cover the start box: 0 within it. */
static double outside_start(int box, const double *state)
{
    double outside = 0.0;
    for (int axis = 0; axis < STATES; axis++) {
        const double beyond = larger(start_boxes[box][LOW][axis] - state[axis],
                                     state[axis] - start_boxes[box][HIGH][axis]);
        outside += larger(0.0, beyond) / (limits[HIGH][axis] - limits[LOW][axis]);
    }
    return outside;
}

static int nearest_start(const double *state)
{
    double least = HUGE_VAL;
    int nearest = 0;
    for (int box = 0; box < START_BOXES; box++) {
        const double outside = outside_start(box, state);
        if (outside < least) {
            nearest = box;
            least = outside;
        }
    }
    return nearest;
}

/* "The start box": tracking a box's stored plan passes from every point of that box. */
static struct target start_target(const double *state)
{
    const int box = nearest_start(state);
    return (struct target){.controller = TRACKING,
                           .gain = start_gains[box],
                           .reference = start_plans + start_firsts[box],
                           .last = start_firsts[box + 1] - start_firsts[box] - 1,
                           .rest = start_rests[box]};
}

/* The line for this step in tables whose last line stands for all later steps. */
static int age_of(const shield_t *shield)
{
    return shield->step < AGES ? (int)shield->step : AGES - 1;
}

/* Lag 0 of a plan from the shield's state, with no spread yet. */
static void begin_plan(struct section *at, shield_t *shield)
{
    *at = (struct section){.step = shield->step, .errors = shield->errors};
    copy(at->point, shield->state, STATES);
    for (int axis = 0; axis < ESTIMATED; axis++) {
        at->estimate_error[axis] = estimate_errors[age_of(shield)][axis] - shield->relief[axis];
    }
#if SHIELD_HAZARDS > 0
    at->hazards = shield->hazards;
    at->centres = shield->centres;
#endif
}

/* Where the target offers a plan among hazards to rest at this lag, or NULL. */
static const double *offered_rest(const shield_t *shield, const struct target *target, int lag)
{
    if (target->controller != TRACKING) {
        return target->point;
    }
    if (lag < target->last || target->rest == NO_REST) {
        return NULL;
    }
#if SHIELD_HAZARDS > 0
    return target->rest == FREE_REST ? shield->free_rest : resting_points[target->rest];
#else
    (void)shield;
    return NULL;
#endif
}

static void keep_plan(shield_t *shield, int last, int rest)
{
    shield->kept = 1 - shield->kept;
    shield->last = last;
    shield->lag = 0;
    shield->rest = rest;
    shield->has_plan = true;
}

/* Makes one plan, from the input `first` if that is not NULL, and keeps it if it passes. */
static bool roll_out(shield_t *shield, struct target target, const double *first)
{
    struct shield_lag *plan = shield->plans[1 - shield->kept];
    const bool may_rest = target.rest >= 0 && resting_radii[target.rest] >= 0.0;
    const int rest = may_rest ? target.rest : NO_REST;
    double furthest = 0.0;
    struct section at;
    begin_plan(&at, shield);
    /* With nothing proven, a plan looks a whole horizon ahead unless a goal may yet be met. */
    if (shield->status != SHIELD_GUARDING && !ENDLESS && (GOALS == 0 || at.step == HORIZON)) {
        at.step = 0;
    }
    for (; shield->lags_left > 0; at.lag++, at.step++) {
        const bool is_given = at.lag == 0 && first != NULL;
        shield->lags_left--;
        fill_error_bounds(&at);
        if (is_given) {
            copy(at.point + STATES, first, INPUTS);
        } else {
            move_aim(&target, &at);
            steer(&at, &target);
        }
        const double *point = offered_rest(shield, &target, at.lag);
        const enum verdict found = verdict(&at, rest, point, is_given);
        if (found == REJECT) {
            break;
        }
#if SHIELD_HAZARDS > 0
        if (found == ACCEPT_AT_REST && is_among_hazards(&at)) {
            copy(shield->free_rest, point, SIZE);
            set_lag(&plan[at.lag], gain, point);
            keep_plan(shield, at.lag, FREE_REST);
            return true;
        }
#endif
        set_lag(&plan[at.lag], gain, found == ACCEPT_AT_REST ? resting_points[rest] : at.point);
        if (found != GO_ON) {
            keep_plan(shield, at.lag, found == ACCEPT_AT_REST ? rest : NO_REST);
            return true;
        }
        if (HAS_FREE_RESTS && stops(&target, &at) && is_rest_due(&at)) {
            const double distance = distance_from(&at, target.point);
            furthest = larger(furthest, distance);
            if (distance < SETTLED * furthest) {
                break;
            }
        }
        record_model_error(&at);
        step_nominal(at.point);
    }
    return false;
}

/* Tries the backup controllers, the last that passed first, and then a plan to track. A correction
 * gets a shorter search, since several are tried. The kept plan changes only if one passes. */
static bool find_plan(shield_t *shield, enum purpose purpose, const double *first)
{
    const bool is_brief = purpose == CORRECTION && CONTROLLERS > 0;
    const int favourite = shield->controller;
    for (int turn = 0; turn < (is_brief ? 1 : CONTROLLERS); turn++) {
        const int controller = turn == 0 ? favourite : turn - (turn <= favourite);
        if (roll_out(shield, roadmap_target(controller, shield->state), first)) {
            shield->controller = controller;
            return true;
        }
    }
    if (is_brief && shield->rest != NO_REST) {
        return false;
    }
    return roll_out(shield, purpose == START ? start_target(shield->state) : kept_target(shield),
                    first);
}
