"""Strangers' plugins, installed as real distributions in a temporary folder."""

import re
import textwrap

import numpy as np
import pytest

import mixqr
import strangers
from mixqr.cli import main
from mixqr.registry._discovery import _from_entry_points, installed
from mixqr.registry._resolve import resolve
from mixqr.registry._strings import family_hint

PAIN = "pain ~ R*T + (1|id)"
ECHO = """
    import mixqr
    from mixqr.model import Estimate

    class Echo:
        "Returns its start."
        def check(self, problem):
            return []
        def fit(self, problem, start, rng, progress):
            return Estimate(start, details={"echoes": 1})

    @mixqr.hookimpl
    def mixqr_engines():
        return {"echo": Echo}
"""


@pytest.fixture
def install(tmp_path, monkeypatch, request):
    def install(package, source):
        module = re.sub(r"\W", "_", f"{package}_{request.node.name}")
        (tmp_path / f"{module}.py").write_text(textwrap.dedent(source))
        (info := tmp_path / f"{package}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[mixqr]\nplugin = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)
        _from_entry_points.cache_clear()

    yield install
    _from_entry_points.cache_clear()


def test_an_engine_need_return_only_parameters(install, pain):
    best = mixqr.fit(PAIN, pain, family="ald")
    install("stranger", ECHO)
    echoed = mixqr.fit(PAIN, pain, family="ald", engine="echo", start=best)
    assert (echoed.engine, echoed.details["echoes"]) == ("echo", 1)
    assert echoed.loglik == pytest.approx(best.loglik)
    assert np.allclose(echoed.se, best.se)


def test_an_engine_without_a_priority_changes_no_default(install, pain):
    install("stranger", ECHO)
    assert mixqr.fit(PAIN, pain, family="ald").engine == "quadrature"


def test_a_broken_plugin_is_named_and_spares_the_rest(install, pain):
    install("broken", "raise ImportError('no such library')")
    assert mixqr.fit(PAIN, pain, family="ald").converged
    with pytest.raises(mixqr.MixqrError, match="'broken' failed to load.*no such library"):
        mixqr.fit(PAIN, pain, family="ald", engine="echo")


def test_an_engine_whose_check_raises_spares_the_rest(install, pain, capsys):
    install(
        "faulty",
        ECHO.replace("return []", "raise KeyError('oops')\n        priority = lambda self, problem: 99"),
    )
    assert mixqr.fit(PAIN, pain, family="ald").engine == "quadrature"
    assert main(["plugins"]) == 0
    assert "oops" in capsys.readouterr().out


def test_two_claims_to_one_name_are_told_apart_by_package(install, pain):
    install("first", ECHO)
    install("second", ECHO)
    with pytest.raises(mixqr.MixqrError, match="'first.echo' and 'second.echo'"):
        mixqr.fit(PAIN, pain, family="ald", engine="echo")
    assert mixqr.fit(PAIN, pain, family="ald", engine="second.echo").engine == "echo"


def test_a_refusal_says_why_and_what_would_work(pain):
    with pytest.raises(mixqr.IncompatibleError, match="nothing to integrate.*'mode'"):
        mixqr.fit("pain ~ R*T", pain, engine="quadrature")


def test_an_object_without_the_interface_is_told_what_it_lacks(pain):
    with pytest.raises(mixqr.MixqrError, match="lacks.*'log_density'"):
        mixqr.fit(PAIN, pain, family="ald", law=object())


def test_a_component_from_a_notebook_gets_a_name(pain, monkeypatch):
    monkeypatch.setattr("mixqr.registry._discovery._registered", {})
    mixqr.register("law", "mine", strangers.StudentLaw)
    mixqr.register("law", "mine", strangers.PlainNormalLaw)
    assert mixqr.fit(PAIN, pain, family="ald", law="mine").loglik == pytest.approx(
        mixqr.fit(PAIN, pain, family="ald").loglik, abs=1e-2
    )
    with pytest.raises(mixqr.MixqrError, match="already registered by 'mixqr'"):
        mixqr.register("law", "normal", strangers.PlainNormalLaw)
    with pytest.raises(mixqr.MixqrError, match="did you mean 'family'"):
        mixqr.register("families", "mine", strangers.PlainGaussian)


def test_a_name_ignores_case_and_takes_a_hyphen_or_a_space_for_an_underscore(pain, tmp_path):
    plain = mixqr.fit(PAIN, pain, family="ald(tau=0.25)", law="laplace", engine="quadrature")
    spelt = mixqr.fit(PAIN, pain, family="ALD (tau=0.25)", law="Laplace", engine="Quadrature")
    spelt.save(tmp_path / "fit")
    assert str(plain.summary()) == str(spelt.summary()) == str(mixqr.load(tmp_path / "fit").summary())
    assert resolve("family", "Poisson-MDPDE(alpha=0.2)").label == "poisson_mdpde(alpha=0.2)"
    assert resolve("penalty", "Elastic  Net(lam=1)").name == "elastic_net"
    assert mixqr.fit(PAIN, pain, family="ald", engine="AUTO(max_iter=99)").engine == "quadrature"


def test_a_factory_under_two_names_is_one_component_with_an_alias(install, pain, capsys):
    install("stranger", ECHO.replace('{"echo": Echo}', '{"echo": Echo, "parrot": Echo}'))
    for name in ("parrot", "Parrot", "stranger.parrot"):
        assert mixqr.fit(PAIN, pain, family="ald", engine=name).engine == "echo"
    names = [entry.name for entry in installed().of_kind("engine")]
    assert (names.count("echo"), names.count("quadrature")) == (1, 1)
    assert "parrot" not in names
    assert main(["plugins"]) == 0
    assert "also called parrot" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["Quadrature", "QUADRATURE"])
def test_a_strangers_exact_name_wins_over_another_spelling(install, name):
    install("stranger", ECHO.replace('"echo": Echo', f'"{name}": Echo'))
    assert type(resolve("engine", name).component).__name__ == "Echo"
    assert type(resolve("engine", "quadrature").component).__name__ == "Quadrature"
    assert installed().failures == ()


def test_a_spelling_that_fits_two_names_is_refused(install):
    install("stranger", ECHO.replace('"echo": Echo', '"EP": Echo'))
    with pytest.raises(mixqr.MixqrError, match="'mixqr.ep' and 'stranger.EP'"):
        resolve("engine", "Ep")


@pytest.mark.parametrize(
    ("family", "hint"),
    [
        ("Bernoulli", "here it is called 'binomial'"),
        ("asym_laplace", "here it is called 'ald'"),
        ("quasipoisson", "vary more than a Poisson's"),
        ("betabinomial", "vary more than a binomial's"),
        ("Gamma(link='log')", r"log\(y\) on the left"),
        ("zero_inflated_poisson", "a plugin can add it"),
    ],
)
def test_another_packages_family_is_not_taken_for_a_misspelling(family, hint):
    with pytest.raises(mixqr.MixqrError, match=hint) as caught:
        resolve("family", family)
    assert "did you mean" not in str(caught.value)


def test_a_negative_binomial_is_never_pointed_to_the_binomial():
    assert "Poisson" in family_hint("negative.binomial", ["binomial", "poisson"])
    assert family_hint("negbin", ["binomial", "negative_binomial"]) == "here it is called 'negative_binomial'"


def test_another_packages_family_object_is_told_the_names():
    with pytest.raises(mixqr.MixqrError, match="another package's family.*'poisson'"):
        resolve("family", object())
