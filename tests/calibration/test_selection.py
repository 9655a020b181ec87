"""How well automatic tuning finds the columns that matter."""

import numpy as np
import pytest

import mixqr
import simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("errors", ["normal", "t4", "ald"])
@pytest.mark.parametrize("penalty", ["adaptive_lasso", "scad"])
def test_the_true_support_is_found_with_little_loss_of_accuracy(penalty, errors):
    truth, studies = (
        simulate.sparse_beta(),
        [simulate.sparse(errors=errors, seed=seed) for seed in range(200)],
    )
    found = np.array(
        [
            mixqr.fit(simulate.sparse_formula(), d, family="ald", tau=0.25, penalty=penalty).coef
            for d in studies
        ]
    )
    told = np.array(
        [mixqr.fit("y ~ 0 + x1 + x2 + x5 + (1|id)", d, family="ald", tau=0.25, se=None).coef for d in studies]
    )
    exact = np.all((found != 0) == (truth != 0), axis=1).mean()
    ratio = (
        np.linalg.norm(found - truth, axis=1).mean() / np.linalg.norm(told - truth[truth != 0], axis=1).mean()
    )
    print(
        f"\n{penalty}, {errors}: true support in {exact:.3f} of runs; L2 error {ratio:.2f} times that when told it"
    )
    assert exact >= 0.8
    assert ratio <= 1.3
