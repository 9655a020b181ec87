"""What the engines that integrate the effects out have in common."""

from mixqr.model import Problem


def marginal_obstacles(problem: Problem) -> list[str]:
    reason = "the formula has no bar term such as (1|id), so there is nothing to integrate"
    return [] if problem.design.terms else [reason]
