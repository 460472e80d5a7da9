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
        CENTRAL,
        [dose(RATE=20), dose(2, RATE=8)],
        lambda t: infusion(t) + infusion(t - 2, rate=8),
    ),
    "two compartments": (
        {"into": {"1": "gut", "2": "central"}},
        [dose(CMT=1), dose(7, CMT=2)],
        lambda t: oral(t) + bolus(t - 7),
    ),
    "additional": (GUT, [dose(ADDL=2, II=12)], lambda t: oral(t) + oral(t - 12) + oral(t - 24)),
    "additional with a lag": (
        GUT | {"lag": "0.6"},
        [dose(ADDL=1, II=12)],
        lambda t: oral(t - 0.6) + oral(t - 12.6),
    ),
    "steady bolus": (CENTRAL, [dose(SS=1, II=4)], forever(bolus, 4)),
    "steady oral with a lag": (GUT | {"lag": "1.1"}, [dose(SS=1, II=6)], forever(lambda t: oral(t - 1.1), 6)),
    "steady infusion": (CENTRAL, [dose(SS=1, II=8, RATE=20)], forever(infusion, 8)),
    "steady overlapping infusions": (CENTRAL, [dose(SS=1, II=3, RATE=20)], forever(infusion, 3)),
    "steady state replaces the past": (
        CENTRAL,
        [dose(SS=0, II=0), dose(12, SS=1, II=7)],
        lambda t: np.where(t < 12, bolus(t), forever(bolus, 7)(t - 12)),
    ),
    "reset": (
        CENTRAL,
        [dose(EVID=1), {"TIME": 5, "EVID": 3}, dose(12, EVID=1)],
        lambda t: np.where(t < 5, bolus(t), bolus(t - 12)),
    ),
    "reset and dose": (
        CENTRAL,
        [dose(EVID=1, RATE=5), dose(12, EVID=4, RATE=0)],
        lambda t: np.where(t < 12, infusion(t, rate=5), bolus(t - 12)),
    ),
    "other event": (CENTRAL, [dose(EVID=1), {"TIME": 5, "EVID": 2}], bolus),
    "older codes": (GUT, [dose(EVID=101)], oral),
    "bioavailability of a bolus": (GUT | {"bioavailability": "0.6"}, [dose()], lambda t: oral(t, 60)),
    "bioavailability of an infusion": (
        CENTRAL | {"bioavailability": "0.6"},
        [dose(RATE=20)],
        lambda t: infusion(t, 60),
    ),
    "lag and bioavailability from columns": (
        GUT | {"bioavailability": "F1", "lag": "ALAG"},
        [dose(F1=0.5, ALAG=0.5), dose(12, F1=0.8, ALAG=2)],
        lambda t: oral(t - 0.5, 50) + oral(t - 14, 80),
    ),
    "modelled duration": (
        CENTRAL | {"duration": "4", "bioavailability": "0.6"},
        [dose(RATE=-2), dose(12, RATE=0)],
        lambda t: infusion(t, 60, 15) + bolus(t - 12, 60),
    ),
    "modelled rate": (CENTRAL | {"rate": "20", "bioavailability": "0.6"}, [dose(RATE=-1)], lambda t: infusion(t, 60)),
    "a duration for data without rates": (CENTRAL | {"duration": "5"}, [dose()], infusion),
    "a duration from a column, or none": (
        CENTRAL | {"duration": "DUR"},
        [dose(DUR=5), dose(12, DUR=0)],
        lambda t: infusion(t) + bolus(t - 12),
    ),
    "a lagged bolus at a sample's time": (CENTRAL | {"lag": "1.7"}, [dose()], lambda t: bolus(t - 1.7)),
    "steady state with a lag past the interval": (
        CENTRAL | {"lag": "9"},
        [dose(SS=1, II=4, RATE=20)],
        forever(lambda t: infusion(t - 9), 4),
    ),
    "superposed steady states": (
        GUT,
        [dose(SS=1, II=24, ADDL=1), dose(7, AMT=50, SS=2, II=5, ADDL=0)],
        lambda t: forever(oral, 24)(t) + oral(t - 24) + (t > 7) * forever(oral, 5)(t - 7) / 2,
    ),
    "a constant infusion": (
        CENTRAL,
        [dose(AMT=0, RATE=20, SS=1), dose(2, RATE=0, SS=0)],
        lambda t: bolus(t, 20 / K) + bolus(t - 2),
    ),
    "infusions that meet but for rounding": (
        CENTRAL,
        [dose(time, AMT=100 / 3, RATE=100 / 0.3) for time in (0, 0.1, 0.1 + 0.1)],
        lambda t: infusion(t, rate=100 / 0.3),
    ),
}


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


ESTIMATED = {
    "a duration": (
        {"duration": "x"},
        [dose(ADDL=1, II=12)],
        lambda t: infusion(t, rate=40) + infusion(t - 12, rate=40),
        2.5,
    ),
    "a rate": (
        {"rate": "x"},
        [dose(RATE=-1), dose(2, AMT=40, RATE=-1)],
        lambda t: infusion(t) + infusion(t - 2, 40),
        20,
    ),
    "a duration that a column scales": (
        {"duration": "x * FED"},
        [dose(FED=1), dose(2, FED=2)],
        lambda t: infusion(t) + infusion(t - 2, rate=10),
        5,
    ),
    "a duration at steady state": ({"duration": "x"}, [dose(SS=1, II=3)], forever(infusion, 3), 5),
    "the share of an infusion of known length": (
        {"duration": "5", "bioavailability": "x"},
        [dose(RATE=-2), dose(12, RATE=20)],
        lambda t: infusion(t, 70, 14) + infusion(t - 12, 70),
        0.7,
    ),
    "a constant infusion's rate": (
        {"rate": "x"},
        [dose(AMT=0, RATE=-1, SS=1), dose(5, RATE=0, SS=0)],
        lambda t: bolus(t, 20 / K) + bolus(t - 5),
        20,
    ),
}


@pytest.mark.parametrize("kind", ESTIMATED)
@pytest.mark.parametrize("engine", ["native", "stan"])
def test_an_infusion_may_be_estimated(kind, engine):
    doses, events, curve, truth = ESTIMATED[kind]
    assert_exact(model(CENTRAL | doses, x={}).fit(table(events, curve), engine=engine), x=truth)


@pytest.mark.parametrize(
    ("doses", "columns", "message"),
    [
        ({}, {"RATE": -2}, r"row 1 .*RATE = -2 takes the infusion's duration .* Add duration to \[doses\]"),
        ({"duration": "2"}, {"RATE": -1}, r"row 1 .*Add rate to \[doses\]"),
        ({"duration": "2", "rate": "5"}, {}, "row 1 .*both a duration and a rate"),
        ({"duration": "D - 3"}, {"D": 1}, "row 1 .*duration comes to -2"),
        ({"rate": "D"}, {"D": 0}, "row 1 .*rate comes to 0. It must be above zero"),
    ],
)
def test_an_infusion_that_the_model_cannot_give_is_refused(doses, columns, message):
    with pytest.raises(magistan.InputError, match=message):
        model(CENTRAL | doses).fit(table([dose(**columns)], bolus))


def test_a_duration_that_no_dose_takes_is_mentioned():
    fit = model(CENTRAL | {"duration": "2"}).fit(table([dose(RATE=0)], bolus))
    assert "duration has no effect" in fit.warnings[0] and errors_from(fit, {"k": K, "v": V}).abs().max() < 0.1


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
