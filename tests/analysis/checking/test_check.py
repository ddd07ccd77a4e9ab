import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from tests.analysis.checking.slips import Chain, Normals
from tests.user_models import LINKAGE_COUNTS, Linkage

X = np.random.default_rng(1).normal(-1, 2, 51)


def blamed(report, check):
    return {failure.parameter for failure in report.failures if failure.check == check}


class Location(em.Model):
    """Nothing is hidden, so Q is the log-likelihood."""

    def init(self, key, x):
        return {"centre": jax.random.uniform(key, minval=0.1, maxval=0.9)}

    def e_step(self, params, x):
        return (), self.q(params, (), x)

    def q(self, params, stats, x):
        return -0.5 * ((x - params["centre"]) ** 2).sum()


class Told(Location):
    """Its M-step goes a ``share`` of the way to ``target``."""

    target: float
    share: float = 1.0

    def m_step(self, params, stats, x):
        return {"centre": (1 - self.share) * params["centre"] + self.share * self.target}


@pytest.mark.parametrize(
    ("kind", "slip"), [(kind, slip) for kind in (Normals, Chain) for slip in kind.slips]
)
def test_a_slip_is_blamed_on_its_parameter(kind, slip, x64):
    check, names = kind.slips[slip]
    report = em.check(kind(slip), kind.data())
    assert not report.ok
    assert blamed(report, check) == names, report
    assert {failure.parameter for failure in report.failures} - {None} == names, report


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_thresholds_do_not_depend_on_units(unit, precision):
    for key in range(5):
        report = em.check(Normals(unit=unit), Normals.data(unit), key=key)
        assert report.ok, report
    for slip in ("n_minus_1", "variance_1_percent_off"):
        report = em.check(Normals(slip, unit), Normals.data(unit))
        assert blamed(report, "stationarity") == {"var"}


def test_no_false_alarm_on_a_chain_or_far_from_zero(precision):
    for key in range(4):
        assert em.check(Chain(), Chain.data(), key=key).ok
        assert em.check(Normals(), Normals.data() + 1e3 ** (1 + (precision == "float64")), key=key)


def test_data_at_the_edge_of_float32_is_never_blamed_on_the_model():
    # Whether the gradient of a quotient overflows here depends on the release of JAX.
    try:
        outcome = str(em.check(Normals(unit=1e-12), Normals.data(1e-12)))
    except em.DataError as refusal:
        outcome = str(refusal)
    assert "passed on 24 EM steps" in outcome or "jax_enable_x64" in outcome


def test_a_failure_shows_the_numerical_value_beside_the_derived(x64):
    report = em.check(Normals("variance_1_percent_off"), Normals.data())
    failure = report.failures[0]
    np.testing.assert_allclose(failure.derived, 1.01 * failure.numerical, rtol=1e-6)
    # Each of the 300 rows and 4 of the prior loses (log 1.01 + 1 / 1.01 - 1) / 2.
    np.testing.assert_allclose(failure.size, 152 * (np.log(1.01) + 1 / 1.01 - 1), rtol=1e-3)
    assert all(word in str(report) for word in ("FAILED", "'var'", "derived", "numerical"))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_failure_names_the_wrong_entries_in_any_units(unit, precision):
    for slip, wrong in {"one_variance_off": 1, "one_variance_negative": 0}.items():
        failure = em.check(Normals(slip, unit), Normals.data(unit)).failures[0]
        assert failure.entries == ((wrong,),)
        assert f"entries    var[{wrong}]\n" in str(failure)


def test_a_wrong_row_of_probabilities_is_named_whole(x64):
    failure = em.check(Chain("pseudocount_in_one_state"), Chain.data()).failures[0]
    assert failure.entries == ((2, 0), (2, 1), (2, 2), (2, 3))
    failure = em.check(Chain("e_step_doubles_one_pair"), Chain.data()).failures[0]
    assert (failure.check, failure.entries) == ("fisher", ((1, 0), (1, 1), (1, 2)))


def test_a_boundary_must_meet_the_karush_kuhn_tucker_condition(precision):
    class NonNegative(Told):
        constraints = {"centre": em.constraints.positive}

    assert em.check(NonNegative(0.0), X).ok
    report = em.check(NonNegative(0.0), -X)
    assert blamed(report, "stationarity") == {"centre"}
    np.testing.assert_allclose(report.failures[0].numerical, -X.mean(), rtol=1e-2)


def test_a_stationary_point_must_be_a_maximum(x64):
    class Hump(Told):
        def q(self, params, stats, x):
            return -((params["centre"] ** 2 - 4) ** 2)

    assert em.check(Hump(2.0), X).ok
    report = em.check(Hump(0.0), X)
    assert blamed(report, "maximum") == {"centre"}
    np.testing.assert_allclose(abs(report.failures[0].numerical), 2, rtol=1e-6)


def test_a_kink_is_no_failure(precision):
    class Laplace(Told):
        def q(self, params, stats, x):
            return -jnp.abs(x - params["centre"]).sum()

    assert em.check(Laplace(np.median(X)), X).ok
    assert blamed(em.check(Laplace(X.mean()), X), "stationarity") == {"centre"}


def test_a_partial_m_step_is_judged_on_ascent(x64):
    class Partial(Told):
        partial_m_step = ("centre",)

    assert not em.check(Told(X.mean(), 0.5), X).ok
    report = em.check(Partial(X.mean(), 0.5), X)
    assert report.ok
    assert report.partial == ("centre",)
    assert "partial" in str(report)
    assert blamed(em.check(Partial(X.mean(), 2.5), X), "ascent") == {"centre"}
    assert blamed(em.check(Partial(X.mean(), 0.0), X), "ascent") == {"centre"}


def test_a_model_without_an_m_step_is_partial(x64):
    report = em.check(Location(), X)
    assert report.ok
    assert report.partial == ("centre",)


def test_free_entries_must_be_maximised_given_the_fixed(x64):
    class Overwriting(Normals):
        def m_step(self, params, stats, x, *, fixed=None):
            new = super().m_step(params, stats, x)
            return new | {"mean": jnp.where(self.unit == 1, params["mean"], new["mean"])}

    fixed = {"mean": [1.0, 5.0]}
    assert blamed(em.check(Overwriting(), Normals.data(), fixed=fixed), "stationarity") == {"var"}
    report = em.check(Overwriting(unit=2.0), Normals.data(), fixed=fixed)
    assert blamed(report, "constraints") == {"mean"}


def test_an_e_step_may_hold_a_while_loop(x64):
    class Looping(Linkage):
        def e_step(self, params, data):
            def newton(root):
                return (root + params["theta"] ** 2 / root) / 2

            root = jax.lax.while_loop(lambda root: root - newton(root) > 1e-15, newton, 1.0)
            return super().e_step({"theta": newton(root)}, data)

    assert em.check(Looping(), LINKAGE_COUNTS).ok


def test_waived_checks_are_reported_and_names_escaped(x64):
    class Approximate(Told):
        waived_checks = {"fisher": "the <b>likelihood</b> is rough"}

        def e_step(self, params, x):
            return (), 2 * self.q(params, (), x)

    report = em.check(Approximate(X.mean()), X)
    assert report.ok
    assert "does not apply: the <b>likelihood</b> is rough" in str(report)
    assert "&lt;b&gt;likelihood" in report._repr_html_()
    with pytest.raises(ValueError, match="waived_checks names 'fischer'"):
        em.check(Approximate(0.0).replace(waived_checks={"fischer": ""}), X)


def test_a_ridge_waives_only_what_it_breaks(x64):
    report = em.check(em.Mixture(em.Gaussian("diag", ridge=0.5), 2), X)
    assert report.ok
    assert report.waived.keys() == {"fisher", "monotonicity"}


def test_a_gradient_that_is_nan_is_not_passed_in_silence(x64):
    class Careless(Told):
        def e_step(self, params, x):
            return (), -0.5 * jnp.nansum((x - params["centre"]) ** 2)

        def q(self, params, stats, x):
            return self.e_step(params, x)[1]

    report = em.check(Careless(X.mean()), np.append(X, np.nan))
    assert blamed(report, "constraints") == {"centre"}
    assert "gradient of q is NaN" in str(report)
