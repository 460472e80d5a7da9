"""`magistan stancode`."""

import json
import re

import numpy as np
import pytest

import magistan


def declared(code, block):
    """The names of a Stan block's variables."""
    body = re.search(rf"^{block} {{\n(.*?)^}}", code, re.MULTILINE | re.DOTALL)[1]
    return set(re.findall(r"(\w+);", re.sub(r"//.*", "", body)))


def test_it_prints_the_program_and_nothing_else(run, model):
    result = run("stancode", model)
    assert result.stdout == magistan.Model.from_file(model).stan_code()
    assert result.stderr == ""


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_out_writes_all_that_the_program_declares(run, model, tmp_path, method):
    folder = tmp_path / "new" / "stan"
    code = run("stancode", model, "--method", method, "--out", folder).stdout
    assert (folder / "model.stan").read_text(encoding="utf-8") == code
    data, inits = (json.loads((folder / name).read_text()) for name in ("data.json", "inits.json"))
    assert declared(code, "data") and declared(code, "data") <= set(data)
    assert declared(code, "parameters") == set(inits)
    assert all(np.isfinite(values).all() for values in inits.values())


def test_out_replaces_its_own_files_but_not_the_users(run, model, tmp_path):
    for _ in range(2):
        run("stancode", model, "--out", tmp_path)
    (tmp_path / "model.stan").write_text("// mine\n")
    assert "did not write it" in run("stancode", model, "--out", tmp_path, status=2).stderr
    assert (tmp_path / "model.stan").read_text() == "// mine\n"


def test_a_method_without_a_program_is_refused(run, model):
    result = run("stancode", model, "--method", "nlme", status=2)
    assert result.stdout == "" and "no Stan program" in result.stderr
