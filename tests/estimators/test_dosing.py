"""Doses of every kind, fitted to exact values from closed forms. The fit must return the true parameters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import magistan
from benchmarks.simulated import Dose, records, solve
from tests.support import distance, errors_from, mode_of

K, V, KA, SD = 0.2, 8.0, 1.3, 0.05
TIMES = np.array([0.3, 0.9, 1.7, 2.5, 4.1, 6.3, 8.2, 11.5, 12.6, 14.2, 17.0, 23.0, 26.5, 33.0])


def bolus(since, amount=100):
    return np.where(since >= 0, amount / V * np.exp(-K * np.maximum(since, 0)), 0.0)


def infusion(since, amount=100, rate=20):
    running = np.clip(since, 0, amount / rate)
    return rate / (K * V) * -np.expm1(-K * running) * np.exp(-K * np.maximum(since - running, 0))


def oral(since, amount=100):
    since = np.maximum(since, 0)
    return amount / V * KA / (KA - K) * (np.exp(-K * since) - np.exp(-KA * since))


def forever(single, interval):
    return lambda t: sum(single(t + count * interval) for count in range(400))


def model(doses, **parameters):
    return magistan.Model(
        equations={"gut": f"-{KA} * gut", "central": f"{KA} * gut - k * central"},
        parameters={"k": {}, "v": {}} | parameters,
        doses=doses,
        observations={"DV": {"of": "central / v", "sd": SD}},
    )


def table(events, curve, times=TIMES):
    rows = pd.concat([pd.DataFrame(events), pd.DataFrame({"TIME": times, "DV": curve(times)})])
    if "EVID" in rows:
        rows["EVID"] = rows["EVID"].fillna(0)
    return rows.sort_values("TIME", kind="stable").assign(ID=1)


def dose(time=0, **columns):
    return {"TIME": time, "AMT": 100} | columns


CENTRAL, GUT = {"into": "central"}, {"into": "gut"}
KINDS = {
    "bolus": (CENTRAL, [dose()], bolus),
    "oral": (GUT, [dose(), dose(12)], lambda t: oral(t) + oral(t - 12)),
    "infusion": (CENTRAL, [dose(RATE=20)], infusion),
    "overlapping infusions": (
        CENTRAL, [dose(RATE=20), dose(2, RATE=8)], lambda t: infusion(t) + infusion(t - 2, rate=8),
    ),
    "two compartments": (
        {"into": {"1": "gut", "2": "central"}}, [dose(CMT=1), dose(7, CMT=2)], lambda t: oral(t) + bolus(t - 7),
    ),
    "additional": (GUT, [dose(ADDL=2, II=12)], lambda t: oral(t) + oral(t - 12) + oral(t - 24)),
    "additional with a lag": (
        GUT | {"lag": "0.6"}, [dose(ADDL=1, II=12)], lambda t: oral(t - 0.6) + oral(t - 12.6),
    ),
    "steady bolus": (CENTRAL, [dose(SS=1, II=4)], forever(bolus, 4)),
    "steady oral with a lag": (GUT | {"lag": "1.1"}, [dose(SS=1, II=6)], forever(lambda t: oral(t - 1.1), 6)),
    "steady infusion": (CENTRAL, [dose(SS=1, II=8, RATE=20)], forever(infusion, 8)),
    "steady overlapping infusions": (CENTRAL, [dose(SS=1, II=3, RATE=20)], forever(infusion, 3)),
    "steady state replaces the past": (
        CENTRAL, [dose(SS=0, II=0), dose(12, SS=1, II=6)],
        lambda t: np.where(t < 12, bolus(t), forever(bolus, 6)(t - 12)),
    ),
    "reset": (
        CENTRAL, [dose(EVID=1), {"TIME": 5, "EVID": 3}, dose(12, EVID=1)],
        lambda t: np.where(t < 5, bolus(t), bolus(t - 12)),
    ),
    "reset and dose": (
        CENTRAL, [dose(EVID=1, RATE=5), dose(12, EVID=4, RATE=0)],
        lambda t: np.where(t < 12, infusion(t, rate=5), bolus(t - 12)),
    ),
    "other event": (CENTRAL, [dose(EVID=1), {"TIME": 5, "EVID": 2}], bolus),
    "older codes": (GUT, [dose(EVID=101)], oral),
    "bioavailability of a bolus": (GUT | {"bioavailability": "0.6"}, [dose()], lambda t: oral(t, 60)),
    "bioavailability of an infusion": (
        CENTRAL | {"bioavailability": "0.6"}, [dose(RATE=20)], lambda t: infusion(t, 60),
    ),
    "lag and bioavailability from columns": (
        GUT | {"bioavailability": "F1", "lag": "ALAG"}, [dose(F1=0.5, ALAG=0.5), dose(12, F1=0.8, ALAG=2)],
        lambda t: oral(t - 0.5, 50) + oral(t - 14, 80),
    ),
    "infusions that meet but for rounding": (
        CENTRAL, [dose(time, AMT=100 / 3, RATE=100 / 0.3) for time in (0, 0.1, 0.1 + 0.1)],
        lambda t: infusion(t, rate=100 / 0.3),
    ),
}  # fmt: skip


def assert_exact(fit, **more):
    assert fit.converged and not fit.warnings
    assert errors_from(fit, {"k": K, "v": V} | more).abs().max(skipna=False) < 0.1
    count = fit.to_dict()["observations"]
    assert fit.log_likelihood == pytest.approx(-count * np.log(SD * np.sqrt(2 * np.pi)), abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("engine", ["native", "stan"])
def test_each_kind_of_dose_matches_its_closed_form(kind, engine):
    doses, events, curve = KINDS[kind]
    assert_exact(model(doses).fit(table(events, curve), engine=engine))


@pytest.mark.parametrize("engine", ["native", "stan"])
@pytest.mark.parametrize("lag", [0.1, 0.6, 1.9])
def test_an_estimated_lag_passes_observations(engine, lag):
    data = table([dose(ADDL=1, II=12)], lambda t: oral(t - lag) + oral(t - 12 - lag))
    assert_exact(model(GUT | {"lag": "tlag"}, tlag={}).fit(data, engine=engine), tlag=lag)


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_an_estimated_bioavailability_sets_an_infusions_length(engine):
    data = table([dose(RATE=20)], lambda t: infusion(t, 70))
    fit = model(CENTRAL | {"bioavailability": "f"}, f={"scale": "logit"}).fit(data, engine=engine)
    assert_exact(fit, f=0.7)


@pytest.mark.parametrize("dose_first", [True, False])
def test_file_order_decides_whether_an_observation_sees_a_dose(dose_first):
    tied = [dose(12), {"TIME": 12, "DV": float(bolus(12) + dose_first * bolus(0))}]
    data = table([dose(), *tied[:: 1 if dose_first else -1]], lambda t: bolus(t) + bolus(t - 12))
    assert_exact(model(CENTRAL).fit(data))


def test_time_that_starts_again_at_a_reset_is_a_new_occasion():
    fit = model(CENTRAL).fit(pd.concat([table([dose(EVID=1)], bolus), table([dose(EVID=4, RATE=20)], infusion)]))
    assert_exact(fit)
    assert fit.to_dict()["subjects"] == 1


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_a_covariate_holds_until_its_next_value(engine):
    fit = magistan.Model(
        equations={"central": "-k * (1 + (state == 'induced')) * central"},
        parameters={"k": {}, "v": {}},
        doses=CENTRAL,
        observations={"DV": {"of": "central / v", "sd": SD}},
    ).fit(
        table(
            [dose(EVID=1, state="normal"), {"TIME": 5, "EVID": 2, "state": "induced"}],
            lambda t: bolus(t + np.maximum(t - 5, 0)),
        ),
        engine=engine,
    )
    assert_exact(fit)


@pytest.mark.parametrize("engine", ["native", "stan"])
def test_an_equation_may_switch_at_a_time(engine):
    fit = magistan.Model(
        equations={"central": "20 * (t < 5) - k * central"},
        parameters={"k": {}, "v": {}},
        observations={"DV": {"of": "central / v", "sd": SD}},
    ).fit(pd.DataFrame({"ID": 1, "TIME": TIMES, "DV": infusion(TIMES)}), engine=engine)
    assert_exact(fit)


def test_additional_doses_and_the_same_written_out_give_the_same_fit():
    def curve(t):
        return sum(oral(t - 8 * count) for count in range(4)) + SD * np.sin(7 * t)

    short, long = (
        model(GUT).fit(table(events, curve))
        for events in ([dose(ADDL=3, II=8)], [dose(8 * count) for count in range(4)])
    )
    assert distance(short, long) < 1e-6


histories = st.lists(
    st.builds(
        Dose,
        time=st.integers(0, 60).map(lambda half: half / 2),
        amount=st.sampled_from([5.0, 40.0, 100.0]),
        rate=st.sampled_from([0.0, 0.0, 4.0, 50.0]),
        state=st.integers(0, 1),
    ),
    max_size=6,
)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(histories, st.booleans())
def test_the_fitted_curve_follows_a_solver_through_any_dosing_history(doses, saturable):
    doses = sorted([Dose(0.0, 100.0), *doses], key=lambda each: each.time)
    times = np.union1d(TIMES, [each.time for each in doses])

    def truth(k, v):
        def slope(x, t):
            return np.array([-KA * x[0], KA * x[0] - k * x[1] / (1 + saturable * x[1] / 50)])

        return solve(slope, [0, 0], times, doses)[:, 1] / v

    data = records(1, times, truth(K, V) + SD * np.sin(7 * times), doses)
    data.loc[data.AMT.notna(), "CMT"] = [each.state + 1 for each in doses]
    elimination = "k * central / (1 + central / 50)" if saturable else "k * central"
    at = mode_of(
        {
            "equations": {"gut": f"-{KA} * gut", "central": f"{KA} * gut - {elimination}"},
            "parameters": {"k": {}, "v": {}},
            "doses": {"into": {"1": "gut", "2": "central"}},
            "observations": {"DV": {"of": "central / v", "sd": SD}},
        },
        data,
    ).stage.optimum.at
    np.testing.assert_allclose(at.prediction, truth(*np.exp(at.omega)), atol=0.1 * SD)
