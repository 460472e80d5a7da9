"""The `cmdstan` engine. The tests that need an installed CmdStan share one compiled program."""

import logging

import numpy as np
import pytest

import magistan
from magistan.options import COMPILING
from magistan.stan import cmdstan
from magistan.stan.engines import StanFailure, StanFiles, load_program
from tests.studies import study
from tests.support import distance, needs_cmdstan

THEOPHYLLINE = study("theophylline")
MODEL = magistan.Model(**THEOPHYLLINE.sections)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder := tmp_path_factory.mktemp("cache")))
        yield folder / "magistan"


@needs_cmdstan
def test_a_broken_program_is_rebuilt_outside_the_time_limit_and_then_serves_any_data(cache):
    truth = {"fixed": {"ke": 0.08, "ka": 1.6, "cl": 0.04}, "random_sd": {"ka": 0.6, "cl": 0.2}}
    model = magistan.Model(**THEOPHYLLINE.sections, simulation=truth | {"noise": {"conc": {"additive": 0.7}}})
    broken, said = cmdstan.cached_path(model.stan_code(THEOPHYLLINE.data)), []
    cache.mkdir()
    broken.write_text("half a file")
    found = magistan.replicate(model, THEOPHYLLINE.data, 1, engine="cmdstan", time_limit=15, progress=said.append)
    assert found.counts["converged"] == 1 and COMPILING in said

    logger, said = logging.getLogger("cmdstanpy"), []
    before = logger.level, logger.disabled
    for data in (THEOPHYLLINE.data, THEOPHYLLINE.data[:-14]):
        fit, native = (MODEL.fit(data, engine=engine, progress=said.append) for engine in ("cmdstan", "native"))
        assert fit.engine == "cmdstan" and distance(fit, native) < 0.05
        assert fit.log_likelihood == pytest.approx(native.log_likelihood, abs=0.01)
    assert COMPILING not in said
    assert (logger.level, logger.disabled) == before


@needs_cmdstan
def test_a_cache_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    with pytest.raises(magistan.InputError, match="Set XDG_CACHE_HOME"):
        MODEL.fit(THEOPHYLLINE.data, engine="cmdstan")


@needs_cmdstan
def test_the_compiler_s_complaint_is_kept(cache):
    with pytest.raises(StanFailure) as failure:
        load_program("cmdstan", StanFiles("model { target += unheard_of; }", {}, {}))
    assert "unheard_of" in failure.value.reason


def test_a_long_message_keeps_its_end():
    reason = StanFailure("g++ -O3 " * 1000 + "\nerror: out of memory.").reason
    assert reason.endswith("error: out of memory") and len(reason) < 1000


def test_an_old_cmdstan_is_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "stanc").touch()
    (tmp_path / "makefile").write_text("CMDSTAN_VERSION := 2.29.2\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(magistan.InputError, match=r"2\.37.*install_cmdstan"):
        MODEL.fit(THEOPHYLLINE.data, engine="cmdstan")


@pytest.mark.parametrize("posterior", ["normalised", "paper"])
@pytest.mark.parametrize("method", ["laplace", "nuts", "numerical-map", "numerical-mcmc", "collocation"])
def test_a_program_depends_on_the_model_alone(method, posterior):
    whole = study("indomethacin_censored")
    model, data = magistan.Model(**whole.sections), whole.data
    fewer = data[(data.Subject < 5) & (data.conc > 0.1)].assign(conc=lambda rows: rows.conc * np.e)
    assert model.stan_code(data, method, posterior=posterior) == model.stan_code(fewer, method, posterior=posterior)
