"""Simulated studies whose truth is known, for tests, calibration and benchmarks."""

import numpy as np
import pandas as pd
from scipy import stats

INTERCEPT = "y ~ x1 + x2 + x3 + x4 + (1|id)"
INTERCEPT_BETA = np.array([2, 1, -1, 0.5, 0])
SLOPE = "y ~ x1 + x2 + (1 + x1|id)"
SLOPE_BETA, SLOPE_PSI = np.array([0.8, 0.5, 1]), np.array([[0.8, 0.5], [0.5, 1]])
HOUSEHOLD = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + tenure + (1 + x1 + x2|id)"
CROSSED = "y ~ x1 + x2 + (1|id) + (1|item)"
CROSSED_BETA = np.array([2, 1, -1])
NESTED = "y ~ x1 + x2 + x3 + (1|school/room)"
NESTED_BETA = np.array([2, 1, -1, 0.5])
BINARY = "y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6 + (1|id)"
CHOLESTEROL = "y ~ age + (1|id)"
COUNTS = "y ~ x1 + x2 + (1|id)"
COUNTS_BETA = np.array([1.5, 0.4, -0.3])
SPREAD = "y ~ x1 + x2 + (1|id)"

_ERROR_LAWS = {"normal": stats.norm(), "t3": stats.t(3), "t4": stats.t(4), "laplace": stats.laplace()}
_SPREAD_LAWS = {**_ERROR_LAWS, "chi2": stats.chi2(3, loc=-3 / np.sqrt(6), scale=1 / np.sqrt(6))}


def noise(rng, size, errors, tau):
    """Errors of unit scale with their tau-quantile at zero."""
    if errors == "ald":
        above, below = rng.exponential(size=(2, size))
        return above / tau - below / (1 - tau)
    return _ERROR_LAWS[errors].rvs(size=size, random_state=rng) - _ERROR_LAWS[errors].ppf(tau)


def _table(x, **others):
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(1, x.shape[1] + 1)]).assign(**others)


def _balanced(seed, groups, size, covariates):
    rng = np.random.default_rng(seed)
    return rng, np.arange(groups * size) // size, rng.normal(size=(groups * size, covariates))


def _fixed_part(x, beta):
    return beta[0] + x @ beta[1:]


def intercept(groups=1000, size=10, tau=0.5, errors="ald", sigma=0.5, sd=1.0, seed=0):
    """A random intercept; x3 is a treatment given to whole groups."""
    rng, ids, x = _balanced(seed, groups, size, 4)
    x[:, 2] = rng.integers(2, size=groups)[ids]
    eta = _fixed_part(x, INTERCEPT_BETA) + sd * rng.normal(size=groups)[ids]
    return _table(x, y=eta + sigma * noise(rng, ids.size, errors, tau), id=ids)


def slope(groups=200, size=10, tau=0.25, errors="ald", sigma=0.2, seed=0):
    """A random intercept and a correlated random slope of x1."""
    rng, ids, x = _balanced(seed, groups, size, 2)
    level, tilt = rng.multivariate_normal(np.zeros(2), SLOPE_PSI, size=groups)[ids].T
    eta = _fixed_part(x, SLOPE_BETA) + level + tilt * x[:, 0]
    return _table(x, y=eta + sigma * noise(rng, ids.size, errors, tau), id=ids)


def skewed_slope(groups=300, size=10, tau=0.25, correlation=0.3, seed=0):
    """`slope`'s coefficients, with effects of sd 1 and 0.7 that are each ALD at tau and share a mixing variable.

    `correlation` is theirs given that variable. The effects are the columns `level` and `tilt`.
    """
    rng, ids, x = _balanced(seed, groups, size, 2)
    w = rng.exponential(size=(groups, 1)) / (tau * (1 - tau))
    normal = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], size=groups)
    b = ((1 - 2 * tau) * w + np.sqrt(2 * w) * normal) * [1, 0.7] / np.hypot(1 / tau, 1 / (1 - tau))
    level, tilt = b[ids].T
    y = _fixed_part(x, SLOPE_BETA) + level + tilt * x[:, 0] + 0.2 * noise(rng, ids.size, "ald", tau)
    return _table(x, y=y, id=ids, level=level, tilt=tilt)


def household(rows=2000, groups=18, tau=0.75, group_level=False, seed=0):
    """A survey's shape: few large groups of unequal size, and three small correlated effects."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([4.0] * groups)
    ids = np.sort(rng.choice(groups, size=rows, p=shares))
    x, tenure = rng.normal(size=(rows, 6)), rng.integers(4, size=rows)
    if group_level:
        x[:, 5] = x[ids, 5]
    sd = np.array([0.2, 0.1, 0.08])
    b = rng.multivariate_normal(np.zeros(3), (np.outer(sd, sd) + np.diag(sd**2)) / 2, size=groups)[ids]
    eta = _fixed_part(x, [0.05, 0.7, 0.15, -0.01, 0.06, -0.1, 0.05]) + np.take([0, 0.07, 0, -0.05], tenure)
    eta += b[:, 0] + np.sum(b[:, 1:] * x[:, :2], axis=1)
    y = eta + 0.15 * noise(rng, rows, "ald", tau)
    return _table(x, y=y, id=ids, tenure=np.take(list("abcd"), tenure))


def crossed(rows=20_000, subjects=500, items=100, tau=0.5, errors="ald", sigma=0.5, seed=0):
    """Subjects (sd 1) meet items (sd 0.5) at random."""
    rng = np.random.default_rng(seed)
    ids, item = (rng.integers(levels, size=rows) for levels in (subjects, items))
    x = rng.normal(size=(rows, 2))
    eta = _fixed_part(x, CROSSED_BETA) + rng.normal(size=subjects)[ids] + rng.normal(0, 0.5, items)[item]
    return _table(x, y=eta + sigma * noise(rng, rows, errors, tau), id=ids, item=item)


def nested(schools=40, rooms=4, size=6, tau=0.5, errors="ald", sigma=0.5, seed=0):
    """Rooms (sd 0.6) within schools (sd 1). x2 belongs to a room and x3 to a school; room labels repeat."""
    rng, room, x = _balanced(seed, schools * rooms, size, 3)
    school = room // rooms
    x[:, 1], x[:, 2] = x[room, 1], x[school, 2]
    b = rng.normal(size=schools)[school] + rng.normal(0, 0.6, schools * rooms)[room]
    y = _fixed_part(x, NESTED_BETA) + b + sigma * noise(rng, room.size, errors, tau)
    return _table(x, y=y, school=school, room=room % rooms)


def clustered(firms=40, groups=10, size=5, yearly=0.0, seed=0):
    """`y = 2 + x1 - x2 + x3 / 2` at the median. A firm's groups share half their effects' variance, and x1's slope.

    x3 belongs to a firm. With `yearly`, each year has a shock of that sd, and a part of its own in x2.
    """
    rng, ids, x = _balanced(seed, firms * groups, size, 3)
    firm, year = ids // groups, np.arange(ids.size) % size
    x[:, 1] += 2 * yearly * rng.normal(size=size)[year]
    x[:, 2] = rng.normal(size=firms)[firm]
    level, tilt = rng.normal(0, [0.7, 0.3], (firms, 2))[firm].T
    b = level + tilt * x[:, 0] + rng.normal(0, 0.7, firms * groups)[ids] + rng.normal(0, yearly, size)[year]
    return _table(
        x, y=_fixed_part(x, NESTED_BETA) + b + rng.normal(size=ids.size), id=ids, firm=firm, year=year
    )


def counts(groups=200, size=8, sd=0.5, outliers=0.0, level=COUNTS_BETA[0], seed=0):
    """Poisson counts with a random intercept b; a share `outliers` of the rows is 50 too high."""
    rng, ids, x = _balanced(seed, groups, size, 2)
    b = sd * rng.normal(size=groups)[ids]
    y = rng.poisson(np.exp(level + x @ COUNTS_BETA[1:] + b))
    return _table(x, y=np.where(rng.random(ids.size) < outliers, y + 50, y), id=ids, b=b)


def overdispersed(groups=200, size=8, sd=0.5, kind="nbinom2", seed=0):
    """The design of `counts`, with a size of 3 (nbinom2) or a dispersion of 1.5 (nbinom1)."""
    data, rng = counts(groups, size, sd, seed=seed), np.random.default_rng([seed, 1])
    mean = np.exp(COUNTS_BETA[0] + data[["x1", "x2"]] @ COUNTS_BETA[1:] + data.b)
    shape = 3 if kind == "nbinom2" else mean / 1.5
    return data.assign(y=rng.negative_binomial(shape, shape / (shape + mean)))


def sparse(groups=10, size=23, p=8, tau=0.25, errors="normal", seed=0):
    """No intercept, and only x1, x2 and x5 matter. Neighbouring columns correlate at 0.5; effects are Laplace."""
    rng, ids, x = _balanced(seed, groups, size, p)
    for k in range(1, p):
        x[:, k] = (x[:, k - 1] + np.sqrt(3) * x[:, k]) / 2
    eta = x @ sparse_beta(p) + 0.5 * noise(rng, groups, "ald", 0.5)[ids]
    return _table(x, y=eta + noise(rng, ids.size, errors, tau), id=ids)


def sparse_beta(p=8):
    return np.pad([3, 1.5, 0, 0, 2], (0, p - 5))


def sparse_formula(p=8, bar=" + (1|id)"):
    return "y ~ 0 + " + " + ".join(f"x{k + 1}" for k in range(p)) + bar


def binary(groups=50, size=5, tau=0.5, errors="ald", beta=(3, 1.5, 0, 0, 0, 1), seed=0):
    """Whether a latent response is positive. Its intercepts have sd 2."""
    rng, ids, x = _balanced(seed, groups, size, len(beta))
    eta = x @ beta + rng.normal(0, 2, groups)[ids]
    return _table(x, y=(eta + noise(rng, ids.size, errors, tau) > 0).astype(int), id=ids)


def cholesterol(groups=12, seed=0):
    """Patients of doctors (sd 0.7), with residual variance 0.33. Age is left far from zero, which slows plain Gibbs."""
    rng = np.random.default_rng(seed)
    doctor = np.repeat(np.arange(groups), np.resize([36, 36, 39, 36], groups))
    age = rng.uniform(44, 86, doctor.size)
    level = 2.9 + 0.05 * age + rng.normal(0, 0.7, groups)[doctor]
    return pd.DataFrame({"y": level + rng.normal(0, np.sqrt(0.33), doctor.size), "id": doctor, "age": age})


def wide(rows=10_000, levels=0, covariates=1, size=10, seed=0):
    """A random intercept, beside many covariates or a fixed factor `f` of many levels."""
    rng, ids, x = _balanced(seed, rows // size, size, covariates)
    y = x @ rng.normal(size=covariates) + rng.normal(size=rows // size)[ids] + rng.normal(size=ids.size)
    if not levels:
        return _table(x, y=y, id=ids)
    level = rng.permutation(ids.size) % levels
    return _table(x, y=y + rng.normal(size=levels)[level], id=ids, f=[f"f{each}" for each in level])


def wide_formula(data):
    return f"y ~ {' + '.join(data.columns.drop(['y', 'id']))} + (1|id)"


def panel(groups=50, size=10, seed=0):
    """Visits t = 0, 1, ... with a covariate x, and normal intercepts and errors of sd 1."""
    rng, ids, x = _balanced(seed, groups, size, 1)
    t = np.arange(ids.size) % size
    y = 1 + 0.5 * t + x[:, 0] + rng.normal(size=groups)[ids] + rng.normal(size=ids.size)
    return pd.DataFrame({"id": ids, "t": t, "x": x[:, 0], "y": y})


def _oversampled(rng, size):
    """Standard normal values of which the positive are three times as likely to be sampled, with their weights."""
    is_high = rng.random(size) < 0.75
    return np.abs(rng.normal(size=size)) * np.where(is_high, 1, -1), np.where(is_high, 100, 300)


def survey(schools=60, rooms=8, size=10, by_row=False, seed=0):
    """`y = 2 + x1` with effects of sd 1, from a sample that favours high schools, rooms and, if `by_row`, rows.

    Each level has its own weight, and `w` is their product.
    """
    rng, room, x = _balanced(seed, schools * rooms, size, 1)
    school = room // rooms
    (a, w_school), (b, w_room) = _oversampled(rng, schools), _oversampled(rng, schools * rooms)
    e, w_row = (
        _oversampled(rng, room.size)
        if by_row
        else (rng.normal(size=room.size), rng.integers(1, 4, room.size))
    )
    weights = {"w_school": w_school[school], "w_room": w_room[room], "w_row": w_row}
    data = _table(x, y=2 + x[:, 0] + a[school] + b[room] + e, school=school, room=room % rooms, **weights)
    return data.assign(w=data.w_school * data.w_room * data.w_row)


def movers(workers=100_000, firms=20_000, size=10, share=0.3, town=None, seed=0):
    """`crossed`'s model, where that share of the workers change firms once; within a `town` of so many, if given."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(workers * size), size)
    jobs = rng.integers(firms, size=(workers, 2))
    if town:
        jobs[:, 1] = jobs[:, 0] // town * town + jobs[:, 1] % town
    moves = np.where(rng.random(workers) < share, rng.integers(1, size, workers), size)
    firm, x = jobs[worker, (year >= moves[worker]).astype(int)], rng.normal(size=(worker.size, 2))
    effects = rng.normal(size=workers)[worker] + rng.normal(0, 0.5, firms)[firm]
    return _table(x, y=2 + x @ [1, -1] + effects + rng.laplace(size=worker.size), id=worker, item=firm)


def spread_beta(tau, errors="normal", form="scale", gamma=1.0, own=0.0, **others):
    """The intercept and the two slopes of `spread` at each tau, as (3, taus).

    In the form "scale" the errors are 1 + gamma (x1 + x2 / 2) wide. In "tails", x1 draws out the upper tail alone
    and x2 the lower. With a random scale, `own`, they are the quantiles of the errors of all groups together.
    """
    q = _SPREAD_LAWS[errors].ppf(tau)
    if own:
        c, weights = np.polynomial.hermite_e.hermegauss(41)
        grid = np.linspace(-20, 20, 40_001)
        chances = _SPREAD_LAWS[errors].cdf(np.outer(grid, np.exp(-own * c))) @ weights / weights.sum()
        q = np.interp(tau, chances, grid)
    first, second = (
        (q, q / 2) if form == "scale" else (np.logaddexp(0, 2 * q) / 2, -np.logaddexp(0, -2 * q) / 2)
    )
    return 1 + np.array([q, gamma * first, gamma * second])


def spread(
    groups=500,
    size=5,
    sd=1.0,
    slope=0.0,
    effects="normal",
    outer=None,
    items=None,
    linked=0.0,
    own=0.0,
    link=0.0,
    seed=0,
    **shape,
):
    """Slopes that change with tau, as `spread_beta` gives them for this `shape`. x2 is the same within a group.

    `size` may be a range to draw from. The groups may lie within `outer` schools, or be crossed with `items`.
    With `linked`, x1 gains that times the rank, from 0 to 1, of its group's effect.
    `own` is the sd of the log of each group's random scale, and `link` its correlation with the group's level.
    """
    rng = np.random.default_rng(seed)
    group = np.repeat(
        np.arange(groups), size if np.isscalar(size) else rng.integers(*size, groups, endpoint=True)
    )
    x = np.column_stack([rng.uniform(0, 2, group.size), rng.integers(2, size=groups)[group]])
    beta = spread_beta(rng.random(group.size), **shape)
    level, tilt = sd * _SPREAD_LAWS[effects].rvs(groups, random_state=rng), rng.normal(0, slope, groups)
    if linked:
        x[:, 0] += linked * _SPREAD_LAWS[effects].cdf(level / sd)[group]
    y = beta[0] + (beta[1] + tilt[group]) * x[:, 0] + beta[2] * x[:, 1] + level[group]
    if own:
        c = link * level / (sd or 1) + np.sqrt(1 - link**2) * rng.normal(size=groups)
        y += np.expm1(own * c)[group] * (beta[0] - 1 + np.sum((beta[1:].T - 1) * x, axis=1))
    others = (
        {"school": group % outer} if outer else {"item": rng.integers(items, size=y.size)} if items else {}
    )
    for codes in others.values():
        y += rng.normal(0, 0.7, outer or items)[codes]
    return _table(x, y=y, id=group, **others)


def growth(groups=400, size=6, straight=False, seed=0):
    """`y ~ s(age) + (1|id)`, whose quantiles given the group are `growth_quantile`."""
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(groups), size)
    age = rng.uniform(0, 18, codes.size)
    y = growth_quantile(age, rng.random(codes.size), straight) + rng.normal(0, 2, groups)[codes]
    return pd.DataFrame({"y": y, "id": codes, "age": age})


def growth_quantile(age, tau, straight=False):
    """Fast at first, with a spurt at 13 where the skewed errors are widest; or else straight at every tau."""
    error = (np.exp(0.3 * stats.norm.ppf(tau)) - 1) / 0.3
    if straight:
        return 10 + age + (1 + age / 10) * error
    spurt, bulge = 12 / (1 + np.exp(13 - age)), 2 * np.exp(-((age - 13) ** 2) / 8)
    return 10 + 8 * np.log(1 + age) + spurt + (1 + age / 10 + bulge) * error


def waves(groups=60, size=8, seed=0):
    """Responses of several kinds whose predictor is `sin(2 pi x)` and a random intercept, beside idle covariates."""
    rng = np.random.default_rng(seed)
    codes, n = np.repeat(np.arange(groups), size), groups * size
    x, z, hour = rng.random(n), rng.normal(size=n), rng.uniform(0, 24, n)
    b, e, wave = rng.normal(0, 0.5, groups)[codes], rng.normal(0, 0.5, n), np.sin(2 * np.pi * x)
    responses = {
        "y": wave + b + e,
        "count": rng.poisson(np.exp(1 + wave + b)),
        "yes": (wave + b + rng.logistic(size=n) > 0).astype(int),
        "step": 2 / (1 + np.exp(10 - 20 * x)) + b + e,
        "armed": np.where(codes % 2, wave, x) + b + e,
        "varying": z * (1 + wave) + b + e,
        "daily": np.cos(np.pi * hour / 12) + b + e,
    }
    covariates = {"x": x, "z": z, "hour": hour, "arm": np.array(["a", "b"])[codes % 2]}
    return pd.DataFrame({**responses, **covariates, "id": codes, "item": rng.integers(12, size=n)})
