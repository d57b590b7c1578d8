"""The causes of a lost start, ranked by their evidence."""

from lazyloop.diagnosis import remedies, slow_progress, unusable_pairs
from lazyloop.diagnosis.result import Finding
from lazyloop.diagnosis.survey import Survey
from lazyloop_shared.problem.model import Problem


def findings(survey: Survey) -> list[Finding]:
    found = [finding for look in (*unusable_pairs.LOOKS, *slow_progress.LOOKS) for finding in look(survey)]
    return sorted(found, key=lambda finding: -finding.weight)


def blocked_start(problem: Problem, cell: int) -> Finding:
    for number in range(len(problem.spec.avoid)):
        if unusable_pairs.near_obstacle(problem, number, [cell], 0).any():
            return Finding(
                "start_in_obstacle",
                1,
                f"The start's cell touches the obstacle {unusable_pairs.obstacle_name(problem, number)}, and a cell "
                "that touches one is blocked as a whole.",
                "Move the start or the obstacle. If the start is only near it, use more `cells`.",
                (remedies.finer_cells(2), remedies.finer_cells(4)),
            )
    return Finding(
        "start_outside_target",
        1,
        'The goal is "stay", but the start\'s cell is not wholly inside the target.',
        'Start inside the target, or set goal = "reach-and-stay".',
        (remedies.setting("goal", "reach-and-stay"),),
    )
