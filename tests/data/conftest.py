"""Small studies written inline. Rows are separated by `/` with spaces around it, and cells by commas."""

import copy

import pytest

from magistan.data.build import build_study
from magistan.data.read import read_table
from magistan.spec.load import build_spec

SECTIONS = {
    "equations": {"gut": "-k * gut", "central": "k * gut - central"},
    "parameters": {"k": {}},
    "observations": {"conc": {"of": "central"}},
}


@pytest.fixture(scope="session")
def spec_of():
    """A two-state model. `dosed` adds [doses], `conc` adds keys to the endpoint, `uses` is an expression."""

    def make(dosed=False, conc=None, uses=None, **sections):
        merged = copy.deepcopy(SECTIONS)
        merged["observations"]["conc"] |= conc or {}
        if dosed:
            merged["doses"] = {"into": "gut"}
        if uses:
            merged["equations"]["gut"] += f" * ({uses})"
        return build_spec(merged | sections)

    return make


@pytest.fixture(scope="session")
def study_of(spec_of, tmp_path_factory):
    """The study of inline text, which goes through the file study.csv, or of a path or a DataFrame."""
    path = tmp_path_factory.mktemp("data") / "study.csv"

    def make(source, design=False, **model):
        spec = spec_of(**model)
        if isinstance(source, str):
            source = source.replace(" / ", "\n").encode()
        if isinstance(source, bytes):
            path.write_bytes(source)
            source = path
        study = build_study(spec, read_table(source, spec.data), design)
        account = study.account
        left_out = [row for rows in account.left_out.values() for row in rows]
        assert len(set(left_out)) == len(left_out)
        assert account.read == account.doses + account.observations + account.other_events + len(left_out)
        return study

    return make


@pytest.fixture(scope="session")
def arrays():
    """Everything that a fit sees of a study, in a form that compares with `==`."""

    def flatten(study):
        parts = vars(study.records) | vars(study.observations)
        return {name: repr(array.tolist()) for name, array in parts.items() if name != "row"}, study.subjects

    return flatten
