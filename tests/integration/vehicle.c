/* The vehicle preset, for the part of the example device that its users replace. */
static double pose[3] = {0.6, 0.6, 0}; /* x, y, heading */
static double speed_and_steer[2];

static void read_sensors(double *state) { memcpy(state, pose, sizeof pose); }

static void write_actuators(const double *values) { memcpy(speed_and_steer, values, sizeof speed_and_steer); }

/* In closed form: under one input the path is an arc. */
static void let_one_period_pass(void)
{
    double way = speed_and_steer[0] * LL_PERIOD, steer = speed_and_steer[1];
    double slip = atan(tan(steer) / 2), turn = way * tan(steer);
    double chord = way / cos(slip) * (fabs(turn) > 0 ? sin(turn / 2) / (turn / 2) : 1);
    pose[0] += chord * cos(slip + pose[2] + turn / 2);
    pose[1] += chord * sin(slip + pose[2] + turn / 2);
    pose[2] += turn;
}
