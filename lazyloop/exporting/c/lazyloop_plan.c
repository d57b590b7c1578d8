#include "lazyloop_plan.h"

enum { OPENING_ORDER = 1 };

void ll_open_plan(ll_runs *runs, ll_bytes plan, const int32_t *shape, int axes, int32_t inputs)
{
    *runs = (ll_runs){.run = {.held = -1}, .plan = plan, .shape = shape, .axes = axes, .inputs = inputs, .bit = 1};
}

/* Moves the held input and the indices on to the next run's. `axis` is the slowest that changes, or -1 for the
 * held input. */
static bool take_place(ll_runs *runs, int axis)
{
    int32_t step = ll_take_code(runs->plan, &runs->bit, 0);
    int32_t *digit = axis < 0 ? &runs->run.held : &runs->indices[axis];
    *digit += step + (axis == runs->axes - 1 ? runs->run.cells : 1);
    if (step < 0 || *digit >= (axis < 0 ? runs->inputs : runs->shape[axis])) return false;
    for (axis++; axis < runs->axes; axis++) {
        step = ll_take_code(runs->plan, &runs->bit, OPENING_ORDER);
        runs->indices[axis] = runs->openings[axis] += ll_unzigzag(step);
        if (step < 0 || runs->indices[axis] < 0 || runs->indices[axis] >= runs->shape[axis]) return false;
    }
    return true;
}

/* Returns -1 if it is cut off. */
static int32_t take_input(ll_runs *runs)
{
    int32_t changes = ll_take_bits(runs->plan, &runs->bit, 1);
    if (changes <= 0) return changes < 0 ? -1 : runs->run.held;
    int32_t is_new = ll_take_bits(runs->plan, &runs->bit, 1);
    if (is_new <= 0) return is_new < 0 ? -1 : runs->last_change;
    size_t width = 0;
    while ((int32_t)1 << width < runs->inputs) width++;
    return runs->last_change = ll_take_bits(runs->plan, &runs->bit, width);
}

ll_run_result ll_next_run(ll_runs *runs)
{
    ll_run *run = &runs->run;
    size_t zeros = ll_zeros_ahead(runs->plan, runs->bit), axes = (size_t)runs->axes;
    if (runs->bit + zeros >= 8 * runs->plan.size) return LL_NO_MORE_RUNS;
    if (zeros > axes || (zeros < axes && run->held < 0)) return LL_BAD_RUN;
    runs->bit += zeros + 1;
    int32_t first_free_cell = zeros == axes ? 0 : run->first_cell + run->cells, grid_cells = 1;
    if (!take_place(runs, runs->axes - 1 - (int)zeros)) return LL_BAD_RUN;

    run->first_cell = 0;
    for (int axis = 0; axis < runs->axes; axis++) {
        run->first_cell = run->first_cell * runs->shape[axis] + runs->indices[axis];
        grid_cells *= runs->shape[axis];
    }
    run->cells = ll_take_code(runs->plan, &runs->bit, 0) + 1;
    if (run->cells < 1 || run->cells > LL_LONGEST_RUN) return LL_BAD_RUN;
    if (run->first_cell < first_free_cell || run->first_cell + run->cells > grid_cells) return LL_BAD_RUN;
    run->covered = ll_take_bits(runs->plan, &runs->bit, 1) > 0; /* if it is cut off, so is the input */
    run->input = take_input(runs);
    return run->input >= 0 && run->input < runs->inputs ? LL_RUN : LL_BAD_RUN;
}

bool ll_plan_is_valid(ll_bytes plan, const int32_t *shape, int axes, int32_t inputs)
{
    ll_runs runs;
    ll_run_result result;
    ll_open_plan(&runs, plan, shape, axes, inputs);
    do result = ll_next_run(&runs);
    while (result == LL_RUN);
    return result == LL_NO_MORE_RUNS;
}

bool ll_plan_is_whole(ll_bytes plan)
{
    return plan.size > 0 && plan.data[0] >> 7;
}
