/* For libFuzzer. An input is a plan, for the grid that its first byte chooses. From 128 on, that byte chooses a policy
 * instead, and the rest is a script of samples, waits and commands for an agent. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "lazyloop_agent.h"
#include "lazyloop_plan.h"

/* As in test_export_plans.py. */
static const struct {
    int32_t inputs;
    int axes;
    int32_t shape[LL_MAX_AXES];
} grids[] = {
    {3, 2, {8, 10}},
    {1, 1, {5}},
    {49, 3, {51, 51, 35}},
    {4096, 2, {16777216, 5}},
    {2, 16, {3, 1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 1, 4}},
};

static void read_plan(size_t grid, ll_bytes plan)
{
    ll_runs runs;
    int64_t cells = 1, end = 0;
    for (int axis = 0; axis < grids[grid].axes; axis++) cells *= grids[grid].shape[axis];
    ll_open_plan(&runs, plan, grids[grid].shape, grids[grid].axes, grids[grid].inputs);
    while (ll_next_run(&runs) == LL_RUN) {
        ll_run run = runs.run;
        assert(run.held >= 0 && run.held < grids[grid].inputs && run.input >= 0 && run.input < grids[grid].inputs);
        assert(run.first_cell >= 0 && run.cells >= 1 && run.first_cell + run.cells <= cells);
        assert(run.held * cells + run.first_cell >= end);
        end = run.held * cells + run.first_cell + run.cells;
    }
}

/* In a block of its exact size, so that the sanitizer sees a read past either end. */
static void command(ll_agent *agent, ll_time now, const uint8_t *fields, size_t attached)
{
    const uint8_t head[] = {0x93, fields[0], fields[1], 0xc4, (uint8_t)attached};
    uint8_t *payload = malloc(sizeof head + attached);
    memcpy(payload, head, sizeof head);
    memcpy(payload + sizeof head, fields + 2, attached);
    ll_agent_receive(agent, now, "ll/c/d1", payload, sizeof head + attached);
    free(payload);
}

static void play(const char *policy, const uint8_t *script, size_t size)
{
    static ll_agent agent;
    ll_time now = 0;
    assert(ll_agent_init(&agent, "d1", policy, false, ((ll_timing){16, 0, 1})));
    for (size_t at = 0; at + 3 <= size;) {
        const uint8_t *step = script + at;
        size_t attached = step[0] % 4 >= 2 ? step[0] / 4u : 0;
        if ((at += 3 + attached) > size) return;
        if (step[0] % 4 == 0) {
            double state[LL_STATES];
            for (int axis = 0; axis < LL_STATES; axis++) {
                state[axis] = ll_axes[axis].low + (step[1 + axis % 2] + 0.5) / ll_axes[axis].scale;
            }
            ll_agent_sample(&agent, now, state);
        } else if (step[0] % 4 == 1) {
            ll_agent_wake(&agent, now += step[1]);
        } else {
            command(&agent, now, step + 1, attached);
        }
        assert(agent.device.held < LL_INPUT_INDICES);
        assert(agent.course != LL_FALLEN_BACK || agent.device.held == LL_FALLBACK_INPUT);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size == 0) return 0;
    if (data[0] < 128) read_plan(data[0] % (sizeof grids / sizeof *grids), (ll_bytes){data + 1, size - 1});
    else play(data[0] % 2 ? "adaptive" : "planned", data + 1, size - 1);
    return 0;
}
