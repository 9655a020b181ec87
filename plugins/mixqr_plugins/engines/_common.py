"""What the engines that integrate the effects out have in common."""

from mixqr.model import Problem


def marginal_obstacles(problem: Problem) -> list[str]:
    checks = {
        "the formula has no bar term such as (1|id), so there is nothing to integrate": not problem.design.terms,
        "it takes no penalty": problem.penalty is not None,
    }
    return [reason for reason, applies in checks.items() if applies]
